import subprocess
import sys

import pytest

AFTER_A_BAR = """
import io, multiprocessing, sys, threading, time
from spark_ccl.fitting.results import Step
from spark_ccl.progress import Bar

sys.stderr = screen = io.StringIO()
bar = Bar(Step("rounds", 3, 7), 0)
while "3/7" not in screen.getvalue():
    time.sleep(0.01)
bar.close()
sys.stderr = sys.__stderr__
multiprocessing.set_start_method("spawn")
assert threading.active_count() == 1
"""


@pytest.mark.slow
def test_a_bar_leaves_no_thread_and_does_not_fix_how_processes_start():
    subprocess.run([sys.executable, "-c", AFTER_A_BAR], check=True, timeout=120)
