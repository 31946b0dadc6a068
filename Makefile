# Each target sets up what it needs. DOLFINx comes from conda-forge if micromamba, mamba or conda is
# found, and otherwise from a wheel. DOLFINX_BUILD=conda or wheel chooses, and PYTHON=python3.12
# chooses the wheel and its interpreter.

.PHONY: help env dev demo test test-long lint docs bench bench-builds check-install clean
.NOTPARALLEL:

help:
	@echo "make env            build .venv with DOLFINx and an editable cutshape"
	@echo "make dev            add the tools for tests, lint and docs to .venv"
	@echo "make demo           optimise a cantilever into results/cantilever/"
	@echo "make test           run the tests: in serial, then on 2 and on 3 ranks"
	@echo "make test-long      run the long tests that make test leaves out"
	@echo "make lint           run ruff, mypy and import-linter"
	@echo "make docs           build the manual into build/docs/"
	@echo "make bench          time cutshape against ngsxfem, which goes into .venv-xfem"
	@echo "make bench-builds   time conda-forge's DOLFINx against the wheel, in .venv-conda and .venv-wheel"
	@echo "make check-install  install the last commit with pip, on the wheel and in conda, and run it"
	@echo "make clean          remove the environments and caches, but not results/"
	@echo "DOLFINX_BUILD=conda or DOLFINX_BUILD=wheel after a target chooses where DOLFINx comes from"

env:
	@scripts/env.sh base

dev:
	@scripts/env.sh dev

demo: env
	.venv/bin/python demos/cantilever.py --output results/cantilever

test: dev
	@scripts/test.sh

test-long: dev
	@scripts/test.sh long

lint: dev
	.venv/bin/python -m ruff check .
	.venv/bin/python -m ruff format --check .
	.venv/bin/python -m mypy
	.venv/bin/lint-imports --no-cache

docs: dev
	rm -rf build/docs
	.venv/bin/python -m sphinx --quiet --fail-on-warning --nitpicky docs build/docs
	@echo "Open build/docs/index.html"

bench: env
	@scripts/env-xfem.sh
	PATH="$$PWD/.venv/bin:$$PATH" \
		.venv/bin/python benchmarks/quick.py --peer-python .venv-xfem/bin/python

bench-builds:
	@DOLFINX_BUILD=conda PYTHON= scripts/env.sh base .venv-conda
	@DOLFINX_BUILD=wheel scripts/env.sh base .venv-wheel
	.venv-conda/bin/python benchmarks/builds.py .venv-conda .venv-wheel

check-install:
	@scripts/check-install.sh

clean:
	rm -rf .venv .venv-conda* .venv-former .venv-wheel* .venv-xfem
	rm -rf build dist *.egg-info .hypothesis .mypy_cache .pytest_cache .ruff_cache
