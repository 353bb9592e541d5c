import os
import subprocess
import sys

import pytest

FIT = """
import numpy as np, spark_ccl
from spark_ccl.kernels import scan, simd
from tests import oracle

points = np.random.default_rng(0).normal(size=(600, 40))
result = spark_ccl.cluster(points, init=points[:100], ccl="exact", max_iter=4)
np.testing.assert_allclose(result.centers, oracle.lloyd(points, points[:100], 4), atol=1e-12)
print(len(scan.scan.stats.cache_misses), simd.PANEL, simd.HAS_PAIRS)
"""


def fit_in_new_process(**environment):
    environment = {**os.environ, **environment}
    done = subprocess.run([sys.executable, "-c", FIT], env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout.decode().split()


@pytest.mark.slow
def test_kernels_compile_once_per_machine_and_again_if_the_cache_is_damaged(tmp_path):
    assert fit_in_new_process(NUMBA_CACHE_DIR=str(tmp_path))[0] == "1"
    assert fit_in_new_process(NUMBA_CACHE_DIR=str(tmp_path))[0] == "0"
    for file in tmp_path.rglob("scan.scan*.nbc"):
        file.write_bytes(b"cut short")
    assert fit_in_new_process(NUMBA_CACHE_DIR=str(tmp_path))[0] == "1"


@pytest.mark.slow
@pytest.mark.parametrize("features", ["", "+avx,+avx2,+fma"])
def test_older_processors_get_the_same_result(features, tmp_path):
    from spark_ccl.kernels.simd import HAS_PAIRS

    if features and not HAS_PAIRS:
        pytest.skip("this processor has no AVX2")
    told = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": features}
    shown = fit_in_new_process(NUMBA_CACHE_DIR=str(tmp_path), **told)
    assert shown[1:] == ["16", str(bool(features))]
