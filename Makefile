# Every target sets up what it needs in .venv. docs/install.md says how, and what PYTHON and ROUTE choose.

# nproc would answer with OMP_NUM_THREADS.
RANKS ?= $(shell env -u OMP_NUM_THREADS nproc 2>/dev/null || getconf _NPROCESSORS_ONLN)
PROBLEM ?= maxwell3d
EXTRAS ?= dev,compare

# Open MPI refuses root, and more ranks than physical cores (version 4, then 5). Other MPIs ignore these.
export OMPI_ALLOW_RUN_AS_ROOT = 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM = 1
export OMPI_MCA_rmaps_base_oversubscribe = 1
export PRTE_MCA_rmaps_default_mapping_policy ?= :oversubscribe

BIN = .venv/bin
BUILD_INPUTS := pyproject.toml setup.py scripts/install.sh $(shell find app -name '*.[ch]')
SHELL_SCRIPTS := .ci/run $(wildcard scripts/*.sh jobscripts/*.sbatch)

.PHONY: run install test campaign lint test-package test-slurm dist clean distclean
.NOTPARALLEL:

run: install
	mpiexec -n $(RANKS) $(BIN)/blockquad run $(PROBLEM) -o $(notdir $(basename $(PROBLEM))).h5

install: .venv/installed

test: .venv/installed-dev
	$(BIN)/python -m pytest -n 2 --dist loadfile

campaign: .venv/installed-dev
	mpiexec -n $(RANKS) $(BIN)/python -m mpi4py tests/campaign.py

lint: .venv/installed-dev
	$(BIN)/python -m ruff check .
	$(BIN)/python -m ruff format --check .
	$(BIN)/python -m mypy
	PATH="$(BIN):$$PATH" shellcheck $(SHELL_SCRIPTS)

test-package: .venv/installed-dev
	$(BIN)/python -m pytest -m package tests/test_package.py

test-slurm: .venv/installed-dev
	if command -v apt-get >/dev/null; then scripts/system-packages.sh slurm-wlm munge libpmix-dev; fi
	$(BIN)/python -m pytest -m slurm tests/slurm

dist: .venv/installed-dev
	$(BIN)/python -m build

clean:
	rm -rf build dist app/*.egg-info .venv/installed .venv/installed-dev
	find app -name '*.so' -delete

distclean: clean
	rm -rf .venv

.venv/installed: $(BUILD_INPUTS)
	scripts/install.sh
	touch $@

.venv/installed-dev: $(BUILD_INPUTS)
	scripts/install.sh $(EXTRAS)
	touch $@ .venv/installed
