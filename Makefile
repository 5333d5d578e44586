# make run    the paper's cell-adhesion run, on every core. ARGS="--cells 64" goes to the driver; RANKS=2 uses fewer cores.
# make test   the serial tests, then the MPI tests on 2, 3 and 4 ranks.
# make setup  what both need: Debian's packages, then .venv. PYTHON=python3 uses that interpreter's libraries instead.
# make lint, make test-slow, make test-install: see docs/installing.md.

# Hyperthreads add nothing, and a container or a batch job may be given only some of the cores.
RANKS ?= $$(.venv/bin/python -c "from parsat.runtime.launcher import cores; print(cores())")
TEST_RANKS ?= 2 3 4
PARTS ?= tools

# Open MPI 4 and 5 refuse to run as root, or with more ranks than cores. On one machine they need no network.
export OMPI_ALLOW_RUN_AS_ROOT ?= 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM ?= 1
export OMPI_MCA_rmaps_base_oversubscribe ?= 1
export PRTE_MCA_rmaps_default_mapping_policy ?= :oversubscribe
export OMPI_MCA_pml ?= ob1
export OMPI_MCA_btl ?= self,vader
MAKEFLAGS += --no-print-directory

.PHONY: run test setup lint test-slow test-install
.NOTPARALLEL:

# Each run gets a new folder, so that none is lost.
run:
	@$(MAKE) setup PARTS=
	@folder=runs/adhesion; count=1; \
	while [ -e $$folder ]; do count=$$((count + 1)); folder=runs/adhesion-$$count; done; \
	ranks=$(RANKS); set -x; mpiexec -n $$ranks .venv/bin/python drivers/adhesion.py --output $$folder $(ARGS)

test:
	@$(MAKE) setup PARTS="tools slurm"
	.venv/bin/python -m pytest -q -rs -n auto --maxprocesses 8 --dist worksteal -m "not slow"
	@for ranks in $(TEST_RANKS); do \
		(set -x; mpiexec -n $$ranks .venv/bin/python -m pytest -q --only-mpi -m "not slow") || exit; \
	done

setup:
	@PYTHON="$(PYTHON)" .ci/setup $(PARTS)

lint: setup
	.venv/bin/ruff check
	.venv/bin/ruff format --check
	.venv/bin/mypy

test-slow:
	@$(MAKE) setup PARTS="tools slurm"
	.venv/bin/python -m pytest -q -rs -m slow

test-install: setup
	.venv/bin/python -m pytest -q -m slow tests/test_installing.py
