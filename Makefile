PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# A folder's time changes when it gains a file, which the strict editable install must then link.
SOURCES = pyproject.toml $(shell find src models custom_steps -type d -not -name __pycache__)
PIP = $(BIN)/python -m pip install --quiet --disable-pip-version-check
ONE_THREAD = OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

.PHONY: demo test test-thorough test-slow lint bench notebooks guides docs accuracy forecasts clean

demo: $(VENV)/installed
	$(BIN)/pymc-intensity explain seatbelts --force
	$(BIN)/pymc-intensity compare coal --force

test: $(VENV)/with-test
	$(ONE_THREAD) $(BIN)/python -m pytest -q -n auto --maxprocesses 4

test-thorough: $(VENV)/with-test
	$(ONE_THREAD) $(BIN)/python -m pytest -q -n auto --maxprocesses 4 -m "thorough and not slow"

test-slow: $(VENV)/with-test $(VENV)/with-browser $(VENV)/with-bench
	$(ONE_THREAD) $(BIN)/python -m pytest -q -n auto --maxprocesses 4 -m slow

lint: $(VENV)/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p pymc_intensity -p pymc_intensity_cli

bench: $(VENV)/with-bench
	$(BIN)/python benchmarks/speed.py $(CASES)

accuracy: $(VENV)/with-bench
	$(ONE_THREAD) $(BIN)/python benchmarks/accuracy.py $(OPTIONS)

# The peers limit the versions of other packages, so they get an environment of their own.
forecasts:
	$(MAKE) VENV=.venv-forecasts .venv-forecasts/with-forecasts
	$(ONE_THREAD) .venv-forecasts/bin/python benchmarks/forecasts.py $(OPTIONS)

notebooks: $(VENV)/with-notebooks
	$(BIN)/python notebooks/run.py $(NOTEBOOKS)

guides: $(VENV)/installed
	$(BIN)/python docs/run.py $(GUIDES)

docs: $(VENV)/with-docs
	$(BIN)/mkdocs build --strict --quiet

clean:
	rm -rf .venv .venv-* build dist site *.egg-info

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: $(SOURCES) | $(BIN)/python
	$(PIP) -e . --config-settings editable_mode=strict
	touch $@

# Only the requirements are installed, since installing the project again discards its compiled kernels.
$(VENV)/with-%: pyproject.toml | $(VENV)/installed
	$(BIN)/python -c 'import tomllib; project = tomllib.load(open("$<", "rb"))["project"]; \
		print(*project["dependencies"], *project["optional-dependencies"]["$*"], sep="\n")' > $@.txt
	$(PIP) -r $@.txt
	touch $@
