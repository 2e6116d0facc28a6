PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
PIP := $(BIN)/python -m pip install --quiet --constraint constraints.txt
# The work is many small matrices, which run fastest on one thread in each process.
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
EXECUTE := TQDM_DISABLE=1 PATH="$(BIN):$$PATH" $(BIN)/jupyter nbconvert --to notebook --execute --inplace --log-level ERROR \
	--ExecutePreprocessor.timeout=-1 --ExecutePreprocessor.record_timing=False
BUDGET ?= standard

.PHONY: install demo test test-oldest lint export package readme outputs figures docs lab

install: $(VENV)/installed
$(VENV)/installed: settings.ini setup.py constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(PIP) --editable ".[dev,dask]"
	touch $@

demo: install
	$(BIN)/rsd demo

test: lint
	$(ONE_THREAD) RSD_BUDGET=quick MPLBACKEND=agg $(BIN)/nbdev_test --n_workers 2
	$(ONE_THREAD) RSD_BUDGET=quick $(BIN)/pytest --quiet --numprocesses 2

# The floors of settings.ini, in an environment of their own. Only the test tools are left to pip.
OLDEST ?= .venv-oldest
test-oldest:
	$(PYTHON) -m venv $(OLDEST)
	$(PYTHON) tools/floors.py > $(OLDEST)/floors.txt
	$(OLDEST)/bin/python -m pip install --quiet --requirement $(OLDEST)/floors.txt --editable . \
		pytest pytest-xdist hypothesis statsmodels polars nbclient ipykernel ipywidgets \
		$(shell grep -E '^(nbdev|fastcore|execnb|ghapi)==' constraints.txt)
	$(ONE_THREAD) RSD_BUDGET=quick $(OLDEST)/bin/pytest --quiet --numprocesses 2

lint: install
	$(BIN)/python tools/check_export.py
	$(BIN)/ruff check .
	$(BIN)/ruff format --check --quiet .
	$(BIN)/mypy

export: install
	$(BIN)/ruff format --quiet .
	$(BIN)/nbdev_clean
	$(BIN)/nbdev_export

# KINDS="wheel sdist git" checks all three ways to install.
package: install
	$(BIN)/python tools/check_package.py $(KINDS)

readme: install
	$(EXECUTE) nbs/index.ipynb
	$(BIN)/nbdev_clean
	$(BIN)/python tools/make_readme.py

outputs: install
	$(ONE_THREAD) $(EXECUTE) nbs/[0-8]*.ipynb nbs/beyond/[0-8]*.ipynb nbs/internals/*/*.ipynb nbs/internals/*/*/*.ipynb nbs/guides/*.ipynb
	$(BIN)/nbdev_clean

# ONLY="dynamic site" picks notebooks by parts of their names.
figures: install
	PATH="$(BIN):$$PATH" $(BIN)/python tools/rerun.py --budget $(BUDGET) $(ONLY)
	$(BIN)/nbdev_clean

docs: install
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs nbs _docs
	@echo Open _docs/index.html

lab: install
	PATH="$(BIN):$$PATH" $(BIN)/jupyter lab nbs/index.ipynb
