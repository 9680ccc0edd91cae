# Each target builds the virtual environment that it needs, so a fresh clone needs only Python 3.11+.
PYTHON ?= python3
export NO_MKDOCS_2_WARNING = 1

.PHONY: demo docs test trials bench clean

demo: .venv-plot/installed
	@mkdir -p out
	.venv-plot/bin/python examples/two_stage.py
	.venv-plot/bin/subgrad solve wong2
	.venv-plot/bin/subgrad compare wong2 --plot out/wong2.png

docs: .venv-docs/installed
	.venv-docs/bin/mkdocs build --strict
	@echo "Open out/site/index.html"

test: .venv-test/installed
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy
	.venv-test/bin/mkdocs build --strict
	.venv-test/bin/pytest -q -n auto --maxprocesses 4 --dist worksteal

trials: .venv-test/installed
	.venv-test/bin/pytest -q -n auto --maxprocesses 4 --dist worksteal -m trial

bench: .venv-bench/installed
	.venv-bench/bin/python -m benchmarks $(ONLY)

clean:
	rm -rf .venv-* .cache out

# The stem names the extra to install.
.venv-%/installed: pyproject.toml
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	@touch $@
