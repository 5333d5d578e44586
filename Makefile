# make run    the paper's cell-adhesion run, on every core. ARGS="--cells 64" goes to the driver; RANKS=2 uses fewer cores.
# make test   the serial tests, then the MPI tests on 2, 3 and 4 ranks.
# make setup  what both need: Debian's packages, then .venv. An active environment that has PETSc is used instead.
# make lint, make test-slow, make test-install, make test-conda: see docs/installing.md.

# Hyperthreads add nothing, and a container or a batch job may be given only some of the cores.
RANKS ?= $$($(VENV)/bin/python -c "from parsat.runtime.launcher import cores; print(cores())")
TEST_RANKS ?= 2 3 4
PARTS ?= tools
VENV ?= .venv
CONDA ?= micromamba
CONDA_ENV ?= $(CURDIR)/build/conda

# Open MPI 4 and 5 refuse to run as root, or with more ranks than cores. On one machine they need no network.
export OMPI_ALLOW_RUN_AS_ROOT ?= 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM ?= 1
export OMPI_MCA_rmaps_base_oversubscribe ?= 1
export PRTE_MCA_rmaps_default_mapping_policy ?= :oversubscribe
export OMPI_MCA_pml ?= ob1
export OMPI_MCA_btl ?= self,vader
MAKEFLAGS += --no-print-directory

.PHONY: run test setup lint test-slow test-install test-conda
.NOTPARALLEL:

# Each run gets a new folder, so that none is lost.
run:
	@$(MAKE) setup PARTS=
	@folder=runs/adhesion; count=1; \
	while [ -e $$folder ]; do count=$$((count + 1)); folder=runs/adhesion-$$count; done; \
	ranks=$(RANKS); set -x; mpiexec -n $$ranks $(VENV)/bin/python drivers/adhesion.py --output $$folder $(ARGS)

test:
	@$(MAKE) setup PARTS="tools slurm"
	$(VENV)/bin/python -m pytest -q -rs -n auto --maxprocesses 8 --dist worksteal -m "not slow"
	@for ranks in $(TEST_RANKS); do \
		(set -x; mpiexec -n $$ranks $(VENV)/bin/python -m pytest -q --only-mpi -m "not slow") || exit; \
	done

setup:
	@PYTHON="$(PYTHON)" VENV="$(VENV)" .ci/setup $(PARTS)

lint: setup
	$(VENV)/bin/ruff check
	$(VENV)/bin/ruff format --check
	$(VENV)/bin/mypy

test-slow:
	@$(MAKE) setup PARTS="tools slurm hosts"
	$(VENV)/bin/python -m pytest -q -rs -m slow

test-install: setup
	$(VENV)/bin/python -m pytest -q -m slow tests/test_installing.py

# Another stack: MPICH, the newest PETSc that has SLEPc, and MKL, which also stands in for FFTW.
test-conda:
	[ -d "$(CONDA_ENV)/conda-meta" ] || $(CONDA) create --yes --prefix "$(CONDA_ENV)" --file environment.yml "libblas=*=*mkl"
	$(CONDA) run --prefix "$(CONDA_ENV)" $(MAKE) test PYTHON=python3 VENV="$(CONDA_ENV)/parsat-venv"
