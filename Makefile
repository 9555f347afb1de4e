# Every target sets up its own virtual environment, from PyPI alone.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt

# The tests run one process a core, which threads in NumPy would only slow down.
test test-fast: export OPENBLAS_NUM_THREADS = 1
# They also start hundreds of Python processes, which are slow without cached bytecode.
test test-fast: export PYTHONDONTWRITEBYTECODE =

.PHONY: demo test test-fast lint bench bench-all host-tools clean

demo: $(VENV)/.product
	$(BIN)/lutloom demo -o out/demo

test: $(VENV)/.test
	@command -v perl >/dev/null || { echo "The cocotb tests need perl, which is not on PATH." >&2; exit 1; }
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadgroup $(ARGS)

test-fast: $(VENV)/.test
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile --fast $(ARGS)

lint: $(VENV)/.lint
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/pyright --pythonpath $(BIN)/python

bench: $(VENV)/.test
	$(BIN)/python bench/cores.py $(ARGS)
	$(BIN)/python bench/reading.py
	$(BIN)/python bench/speed.py

bench-all: bench
	$(BIN)/python bench/studio.py
	$(BIN)/python bench/cubes.py
	$(BIN)/python bench/cube65.py
	$(BIN)/python bench/exhaustive.py
	$(BIN)/python bench/aces.py --exhaustive
	$(BIN)/python bench/box.py --seven
	$(BIN)/python bench/visible_error.py
	$(if $(LUTLOOM_CORPUS),$(BIN)/python bench/grading.py)
	$(BIN)/python bench/views.py
	$(BIN)/python bench/grab.py
	$(BIN)/python bench/c_driver.py
	$(BIN)/python bench/interfaces.py
	$(BIN)/python bench/faults.py builtin:demo
	$(BIN)/python bench/box_faults.py --faults 100
	$(BIN)/python bench/arriraw.py
	$(BIN)/python bench/amd.py $(if $(LUTLOOM_CORPUS),logc4-aces-look,builtin:demo)
	$(if $(LUTLOOM_CORPUS),$(BIN)/python bench/routes.py measure)
	$(BIN)/python bench/boards.py builtin:logc-rec709 --board ulx3s-85f --board ecpix5-85f

host-tools:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null || \
	  { echo "lutloom needs Python 3.11 or later; name one with PYTHON=..." >&2; exit 1; }
	@$(PYTHON) -c 'import ensurepip' 2>/dev/null || \
	  { echo "$(PYTHON) cannot make a virtual environment; install python3-venv." >&2; exit 1; }
	@command -v $(firstword $(CXX)) >/dev/null || command -v c++ >/dev/null || \
	  { echo "Simulation needs a C++ compiler; install g++ or clang++." >&2; exit 1; }

$(VENV)/.product: pyproject.toml setup.py constraints.txt | host-tools
	@echo "Installing lutloom and its tools into $(VENV)..."
	$(PYTHON) -m venv $(VENV)
	$(PIP) -e .
	@touch $@

$(VENV)/.test: $(VENV)/.product
	$(PIP) -e '.[test]'
	@touch $@

$(VENV)/.lint: $(VENV)/.test
	$(PIP) -e '.[lint]'
	@touch $@

clean:
	rm -rf $(VENV) build out *.egg-info
