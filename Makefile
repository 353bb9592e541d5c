# Each target builds the environment that it needs, in .venv.
PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
PYTEST := "$(BIN)/python" -m pytest -q
CORE := tests/kernels tests/shard tests/fitting tests/engines tests/ml tests/saved \
	tests/inputs tests/outputs tests/cli tests/joining tests/test_awkward_inputs.py

export SPARK_LOCAL_IP := 127.0.0.1
export PATH := $(BIN):$(PATH)
# The environment's own Spark runs, whatever else the machine has.
unexport SPARK_HOME PYSPARK_PYTHON PYSPARK_DRIVER_PYTHON SPARK_REMOTE

IS_RECENT := -version 2>&1 | grep -Eq 'version "(1[7-9]|[2-9][0-9])'
# Spark would prefer even an old or missing JAVA_HOME to the Java on PATH.
ifeq ($(shell "$(JAVA_HOME)/bin/java" $(IS_RECENT) && echo yes),)
unexport JAVA_HOME
endif

.PHONY: demo test test-slow test-cluster test-connect test-oldest test-platforms test-gpu \
	test-arm lint benchmark java

demo: java .venv/with-spark
	"$(BIN)/python" jobs/demo_data.py demo/points.parquet
	PYSPARK_PYTHON="$(BIN)/python" "$(BIN)/spark-submit" --master 'local[*]' jobs/cluster.py \
		--input demo/points.parquet --output demo/out --k 1000 --overwrite

test: java .venv/with-test
	$(PYTEST) -m "not slow"

test-slow: java .venv/with-test
	$(PYTEST) -m slow

test-cluster: java .venv/with-test
	$(PYTEST) --spark local-cluster -k "not [mllib]" tests/engines tests/ml \
		tests/joining/test_on_spark.py

test-connect: java .venv/with-test
	$(PYTEST) --spark connect -m "not slow" tests/engines tests/ml tests/test_notebook.py \
		tests/inputs/test_engines.py tests/inputs/test_logged.py tests/outputs/test_labelling.py \
		tests/joining/test_on_spark.py

test-oldest: java .venv-oldest/ready
	.venv-oldest/bin/python -m pytest -q -m "not slow" $(CORE)

# YARN, HDFS, S3, MLflow and Delta Lake, on loopback. What they need is fetched into .platforms.
test-platforms: java .venv/with-platforms .venv-oldest/ready
	$(PYTEST) tests/platforms/test_yarn.py tests/platforms/test_s3.py tests/platforms/test_mlflow.py \
		tests/platforms/test_exporting.py
	.venv-oldest/bin/python -m pytest -q tests/platforms/test_delta.py

# On the GPU if there is one, and otherwise in Triton's interpreter. PyTorch takes 6 GB.
test-gpu: java .venv-gpu/ready
	.venv-gpu/bin/python -m pytest -q tests/gpu/test_*.py

# The kernels' tests on an emulated aarch64 processor. Compiling there is too slow for CI.
ARM_TESTS ?= -m "not slow" tests/kernels tests/shard
test-arm: .platforms/arm/python
	.platforms/arm/python -m pytest -q $(ARM_TESTS)

lint: .venv/with-lint
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy"
	"$(BIN)/lint-imports" --no-cache

# DATA names a folder of public data sets; see docs/performance.md.
benchmark: java .venv/with-peers
	"$(BIN)/python" -m benchmarks.mllib $(if $(DATA),--data "$(DATA)")

# A Java that is fetched goes on PATH as .venv/bin/java.
java: .venv/pyvenv.cfg
	@has_java() { "$${JAVA_HOME:+$$JAVA_HOME/bin/}java" $(IS_RECENT); }; \
	has_java || { \
		echo "No Java 17 or later was found. Getting OpenJDK 17 from conda-forge, with py-rattler."; \
		"$(BIN)/python" -m pip install --quiet py-rattler && "$(BIN)/python" tools/fetch_java.py; }; \
	has_java || { \
		echo "Spark needs Java 17 or later, and neither JAVA_HOME nor PATH has it. Install it:"; \
		echo "  Debian, Ubuntu:  sudo apt-get install openjdk-17-jre-headless"; \
		echo "  Fedora, RHEL:    sudo dnf install java-21-openjdk-headless"; \
		echo "  macOS:           brew install --cask temurin@17"; \
		exit 1; } >&2

.venv/pyvenv.cfg .venv-oldest/pyvenv.cfg .venv-gpu/pyvenv.cfg:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || { \
		echo "This needs Python 3.11 or later. Name one, as in: make test PYTHON=python3.12"; \
		exit 1; } >&2
	$(PYTHON) -m venv $(@D) || { rm -f $@; exit 1; }

.venv/with-%: pyproject.toml .venv/pyvenv.cfg
	"$(BIN)/python" -m pip install --quiet --editable '.[spark,$*]'
	touch $@

.venv-oldest/ready: pyproject.toml tests/oldest.txt .venv-oldest/pyvenv.cfg
	.venv-oldest/bin/python -m pip install --quiet --requirement tests/oldest.txt --editable .
	touch $@

.venv-gpu/ready: pyproject.toml .venv-gpu/pyvenv.cfg
	.venv-gpu/bin/python -m pip install --quiet --no-compile --editable '.[gpu,spark,sklearn]' \
		pytest 'torch==2.11.*'
	touch $@

.platforms/arm/python: tools/fetch_arm.sh | .venv/pyvenv.cfg
	tools/fetch_arm.sh $(@D) "$(BIN)/python"
