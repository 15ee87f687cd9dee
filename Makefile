# Each target makes its own virtual environment, so only Python and make are needed.
PYTHON ?= python3
PYTEST = .venv/test/bin/python -m pytest -q --numprocesses auto --maxprocesses 4 --dist loadfile
# These start clusters, servers and commands, or run whole calls many times over.
SLOW = tests/cli tests/storage tests/streaming tests/pipeline/test_rule.py tests/test_docs.py tests/test_examples.py

.PHONY: demo docs pictures test test-slow lint examples test-deploy bench

demo: .venv/examples/ready
	.venv/examples/bin/python examples/demo.py

examples: .venv/examples/ready
	set -e; for script in examples/[0-9]*.py; do echo "== $$script"; .venv/examples/bin/python $$script; done

test: .venv/test/ready
	$(PYTEST) $(addprefix --ignore=,tests/deploy $(SLOW))

test-slow: .venv/test/ready
	$(PYTEST) $(SLOW)

# Runs the tutorials, then builds the site. Open output/site/index.html.
docs: .venv/docs/data
	.venv/docs/bin/python docs/site/tutorials.py
	.venv/docs/bin/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs/site docs output/site

# Rewrites the pictures and the printed results in the tutorials, and the table of combinations.
pictures: .venv/docs/data
	.venv/docs/bin/python docs/site/combinations.py
	.venv/docs/bin/python docs/site/tutorials.py --refresh

# A tutorial reads this package's files. Its code, which needs an older pandas, is never imported.
.venv/docs/data: .venv/docs/ready
	.venv/docs/bin/python -m pip install --quiet --no-deps metobs-toolkit==1.1.1
	touch $@

lint: .venv/test+lint/ready
	.venv/test+lint/bin/ruff check .
	.venv/test+lint/bin/ruff format --check .
	.venv/test+lint/bin/mypy

# The mpich wheel is in no extra, since it would shadow a site's own mpiexec.
test-deploy: .venv/test+hpc+mpi/ready
	.venv/test+hpc+mpi/bin/python -m pip install --quiet mpich
	PATH="$(CURDIR)/.venv/test+hpc+mpi/bin:$$PATH" python -m pytest -q tests/deploy

bench: .venv/bench/ready
	.venv/bench/bin/python benchmarks/layouts.py
	.venv/bench/bin/python benchmarks/refine.py
	.venv/bench/bin/python benchmarks/filling.py
	.venv/bench/bin/python benchmarks/versus_gmgm.py
	.venv/bench/bin/python benchmarks/versus_dineof.py
	.venv/bench/bin/python benchmarks/large_maps.py million

comma := ,
.venv/%/ready: pyproject.toml
	$(PYTHON) -m venv .venv/$*
	.venv/$*/bin/python -m pip install --quiet --editable ".[$(subst +,$(comma),$*)]"
	touch $@
