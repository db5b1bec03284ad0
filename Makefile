# Every target sets up what it needs in .venv, with the tested versions of constraints.txt.
PYTHON ?= python3
BIN := .venv/bin
LOWEST := .venv/lowest
LOWEST_RIG := .venv/lowest-rig
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt

# The tests start hundreds of processes, each of which would compile its imports afresh.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test blas soak lowest lint install

demo: .venv/base-installed
	$(BIN)/ofuctl demo

test: .venv/dev-installed
	$(BIN)/pytest -n 2 --dist worksteal

# No verdict on the quality of control may turn on how the simulated plant is rounded.
blas: .venv/dev-installed
	OPENBLAS_CORETYPE=Haswell $(BIN)/pytest -q -p no:cacheprovider \
		tests/controller_service/controller/test_poor_parts.py

soak: .venv/dev-installed
	$(BIN)/pytest -m soak -s --timeout 3600

# The lowest versions that each pyproject.toml allows, in environments of their own.
lowest: .venv/dev-installed
	$(BIN)/uv venv --quiet --allow-existing --python $(BIN)/python $(LOWEST)
	$(BIN)/python .ci/lowest_pins.py > $(LOWEST)/pins.txt
	$(BIN)/uv pip install --quiet --python $(LOWEST) -r $(LOWEST)/pins.txt \
		$(shell grep -E '^(pytest|pytest-timeout|pythonfmu)==' constraints.txt)
	$(BIN)/uv venv --quiet --allow-existing --python $(BIN)/python $(LOWEST_RIG)
	$(BIN)/python .ci/lowest_pins.py deploy/rig > $(LOWEST_RIG)/pins.txt
	$(BIN)/uv pip install --quiet --python $(LOWEST_RIG) -c $(LOWEST_RIG)/pins.txt \
		--reinstall-package ofuctl-rig './deploy/rig[modbus]'
	OFUCTL_RIG_PYTHON=$(CURDIR)/$(LOWEST_RIG)/bin/python PYTHONPATH=$(CURDIR) OPENBLAS_NUM_THREADS=1 \
		$(LOWEST)/bin/python -m pytest -q --disable-warnings \
		-p no:cacheprovider --timeout 600 .ci/test_every_command.py tests/ofuctl/bridge/test_modbus.py \
		tests/plant_sim/test_other_simulators.py tests/test_rig_side.py

lint: .venv/dev-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy --platform win32 --cache-dir .mypy_cache/win32
	$(BIN)/lint-imports

install: .venv/base-installed

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "ofuctl needs Python 3.11 or later; name it with: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/base-installed: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing ofuctl into .venv"
	$(INSTALL) -e .
	@touch $@

.venv/dev-installed: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing ofuctl, its extras and the test tools into .venv"
	$(INSTALL) uv
	$(BIN)/uv pip install --quiet --python $(BIN)/python -c constraints.txt -e '.[dev]'
	@touch $@ .venv/base-installed
