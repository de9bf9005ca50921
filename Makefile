# Each target sets up what it needs. Python 3.10 or later and Java 17 or 21 must be installed.
PYTHON ?= python3
BIN := .venv/bin
export SPARK_LOCAL_IP := 127.0.0.1
export MLFLOW_DISABLE_TELEMETRY := true
export AWS_EC2_METADATA_DISABLED := true

.PHONY: demo test test-thorough test-services test-lake test-networks test-release test-slow test-sweeps test-oldest snapshots lint drill bench calibration accuracy selection

demo: .venv/with-spark
	$(BIN)/ghostspark demo

test: .venv/with-dev
	$(BIN)/python -m pytest -n 2 --dist loadfile

test-thorough: .venv/with-dev
	$(BIN)/python -m pytest -n 2 -m thorough

test-services: .venv/with-dev
	$(BIN)/python -m pytest -n 2 -m service

test-release: .venv/with-dev
	$(BIN)/python -m pytest -n 2 --dist loadgroup -m release

# The three above in one run, so that no core idles at the end of each.
test-slow: .venv/with-dev
	$(BIN)/python -m pytest -n 2 --dist loadgroup -m 'thorough or service or release'

test-sweeps: .venv/with-dev .venv-networks/installed
	$(BIN)/python -m pytest -n 2 --dist loadgroup -m 'sweep and not networks' --every-case
	.venv-networks/bin/python -m pytest -n 2 -m 'sweep and networks' --every-case tests/networks

snapshots: .venv/with-dev
	$(BIN)/python -m tests.release.snapshot_files "$$REASON" $(MODULES)

# Sail needs an older client than the Spark of .venv, so these tests have an environment of their own.
test-lake: .venv-lake/installed
	.venv-lake/bin/python -m pytest -n 2 --dist loadfile -m lake tests/lake

# PyTorch is large, so these tests have an environment of their own too.
test-networks: .venv-networks/installed
	.venv-networks/bin/python -m pytest -n 2 --dist loadfile -m networks tests/networks

test-oldest:
	.ci/runtime 15.4 quick

lint: .venv/with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

drill: test-sweeps
	$(BIN)/python -m pytest -m drill -rP
	for runtime in 15.4 16.4 17.3 serverless-4; do .ci/runtime $$runtime || exit; done

bench: .venv/with-dev .venv/with-bench
	$(BIN)/python -m benchmarks

calibration: .venv/with-dev
	$(BIN)/python -m benchmarks.calibration
	$(BIN)/python -m benchmarks.real_calibration
	$(BIN)/python -m benchmarks.rare_calibration
	$(BIN)/python -m benchmarks.loss_calibration
	$(BIN)/python -m benchmarks.fold_calibration
	$(BIN)/python -m benchmarks.forecasts coverage

accuracy: .venv/with-dev .venv/with-bench
	$(BIN)/python -m benchmarks.refits
	$(BIN)/python -m benchmarks.refit_loss
	$(BIN)/python -m benchmarks.forecasts against_refits
	$(BIN)/python -m benchmarks.reviews accuracy many_variables

selection: .venv/with-dev
	$(BIN)/python -m benchmarks.selection

$(BIN)/python:
	$(PYTHON) -m venv .venv

.PRECIOUS: .venv/with-%
.venv/with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[$*]" $(if $(PINS),--constraint $(PINS))
	@touch $@

.venv-lake/installed: pyproject.toml
	$(PYTHON) -m venv .venv-lake
	.venv-lake/bin/python -m pip install --quiet -e ".[dev-lake]"
	@touch $@

# On Linux, PyPI's PyTorch brings several GB of CUDA libraries. TORCH_FROM can name an index of CPU builds.
.venv-networks/installed: pyproject.toml
	$(PYTHON) -m venv .venv-networks
	.venv-networks/bin/python -m pip install --quiet torch==2.13.0 $(if $(TORCH_FROM),--index-url $(TORCH_FROM))
	.venv-networks/bin/python -m pip install --quiet -e ".[dev-networks]"
	@touch $@
