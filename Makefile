# Each target sets up what it needs. `make env PYTHON=python3.12` chooses the interpreter.

.PHONY: help env dev demo test test-long lint bench check-install clean
.NOTPARALLEL:

help:
	@echo "make env            build .venv with DOLFINx and an editable cutshape"
	@echo "make dev            add the test and lint tools to .venv"
	@echo "make demo           optimise a cantilever into results/cantilever/"
	@echo "make test           run the tests: in serial, then on 2 and on 3 ranks"
	@echo "make test-long      run the long tests that make test leaves out"
	@echo "make lint           run ruff and mypy"
	@echo "make bench          time cutshape against ngsxfem, which goes into .venv-xfem"
	@echo "make check-install  install the last commit with pip, outside this folder, and run it"
	@echo "make clean          remove the environments and caches, but not results/"

env:
	@scripts/env.sh wheels

dev:
	@scripts/env.sh wheels,dev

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

bench: env
	@scripts/env-xfem.sh
	PATH="$$PWD/.venv/bin:$$PATH" \
		.venv/bin/python benchmarks/quick.py --peer-python .venv-xfem/bin/python

check-install:
	@scripts/check-install.sh

clean:
	rm -rf .venv .venv-xfem build dist *.egg-info .hypothesis .mypy_cache .pytest_cache .ruff_cache
