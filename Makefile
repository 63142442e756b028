# Every target sets up what it needs in .venv. docs/install.md says how, and what PYTHON and ROUTE choose.

# nproc would answer with OMP_NUM_THREADS.
RANKS ?= $(shell env -u OMP_NUM_THREADS nproc 2>/dev/null || getconf _NPROCESSORS_ONLN)
PROBLEM ?= maxwell3d
EXTRAS ?= dev,compare,consumers

# Open MPI refuses root, and more ranks than physical cores (version 4, then 5). Other MPIs ignore these.
export OMPI_ALLOW_RUN_AS_ROOT = 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM = 1
export OMPI_MCA_rmaps_base_oversubscribe = 1
export PRTE_MCA_rmaps_default_mapping_policy ?= :oversubscribe

VENV ?= .venv
BIN = $(VENV)/bin
# A conda environment has an mpiexec of its own.
MPIEXEC = PATH="$(BIN):$$PATH" mpiexec
PYTEST = $(BIN)/python -m pytest -n 2 --dist loadfile
# The files in TESTS may hold no slow test, or no other. pytest then exits with 5.
MAY_BE_EMPTY = $(if $(TESTS),|| test $$? = 5)
BUILD_INPUTS := pyproject.toml setup.py scripts/install.sh $(shell find app -name '*.[ch]')
SHELL_SCRIPTS := .ci/run $(wildcard scripts/*.sh jobscripts/*.sbatch)

.PHONY: run install test test-slow test-all test-conda soak campaign lint test-package test-slurm dist clean distclean
.NOTPARALLEL:

run: install
	$(MPIEXEC) -n $(RANKS) $(BIN)/blockquad run $(PROBLEM) -o $(notdir $(basename $(PROBLEM))).h5

install: $(VENV)/installed

test: $(VENV)/installed-dev
	$(PYTEST) -m 'not slow and not slurm and not package' $(TESTS) $(MAY_BE_EMPTY)

test-slow: $(VENV)/installed-dev
	$(PYTEST) -m slow $(TESTS) $(MAY_BE_EMPTY)

test-all: test test-slow

test-conda:
	$(MAKE) test-all VENV=.venv-conda ROUTE=conda

soak: $(VENV)/installed-dev
	$(BIN)/python tests/soak.py

campaign: $(VENV)/installed-dev
	$(MPIEXEC) -n $(RANKS) $(BIN)/python -m mpi4py tests/campaign.py

lint: $(VENV)/installed-dev
	$(BIN)/python -m ruff check .
	$(BIN)/python -m ruff format --check .
	$(BIN)/python -m mypy
	PATH="$(BIN):$$PATH" shellcheck $(SHELL_SCRIPTS)

test-package: $(VENV)/installed-dev
	$(BIN)/python -m pytest -m package tests/test_package.py

test-slurm: $(VENV)/installed-dev
	if command -v apt-get >/dev/null; then scripts/system-packages.sh slurm-wlm munge libpmix-dev; fi
	$(BIN)/python -m pytest -m slurm tests/slurm

dist: $(VENV)/installed-dev
	$(BIN)/python -m build

clean:
	rm -rf build dist app/*.egg-info .venv*/installed*
	find app -name '*.so' -delete

distclean: clean
	rm -rf .venv .venv-conda

$(VENV)/installed: $(BUILD_INPUTS)
	VENV=$(VENV) scripts/install.sh
	touch $@

$(VENV)/installed-dev: $(BUILD_INPUTS)
	VENV=$(VENV) scripts/install.sh $(EXTRAS)
	touch $@ $(VENV)/installed
