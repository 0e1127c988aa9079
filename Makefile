PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/uv pip install --quiet --python $(BIN)/python
SOURCES := $(shell find rust python -type f ! -name '*.pyc' ! -name '*.so') Cargo.toml Cargo.lock pyproject.toml

# For builds that only check the code. The dependencies keep their settings, and so are not compiled again.
export UNOPTIMISED := $(foreach crate,core bindings,--config profile.release.package.fractile-$(crate).opt-level=0)
# As `cargo clippy -- -D warnings`, but that would spend a minute checking the dependencies that are already built.
# The tests are built the same way, and so only once.
WITH_CLIPPY := RUSTC_WORKSPACE_WRAPPER=clippy-driver CLIPPY_ARGS=-Dwarnings
export PYO3_PYTHON := $(CURDIR)/$(BIN)/python

.PHONY: demo test test-rust test-python lint lint-python test-installs bench

demo: .venv/installed
	@echo "A plan from an invented bakery's till export:"
	$(BIN)/fractile plan examples/simulated_till.csv --per day --time sold_at --by product --demand quantity \
		--revenue amount --with examples/simulated_costs.csv --cost cost --report plan.html

test: test-rust test-python

test-rust: lint .venv/installed
	$(WITH_CLIPPY) cargo test --quiet --release --locked --workspace --tests $(UNOPTIMISED)

test-python: .venv/test-tools .venv/installed
	$(BIN)/pytest -q -n 2 --dist loadgroup

lint-python: .venv/test-tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	PYTHONPATH=python $(BIN)/lint-imports

lint: lint-python
	cargo fmt --check
	$(WITH_CLIPPY) cargo build --quiet --release --locked --all-targets $(UNOPTIMISED)

test-installs: .venv/installed .venv/lowest
	bash .ci/installs

bench: .venv/installed
	$(INSTALL) --group bench
	for name in speed labels shapes scaling till solvers proofs decisions; do $(BIN)/python benches/$$name.py || exit; done

$(BIN)/uv:
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet uv maturin

.venv/test-tools: $(BIN)/uv pyproject.toml
	$(INSTALL) -r pyproject.toml --group test
	touch $@

# The dependencies at the lowest versions that pyproject.toml allows.
.venv/lowest: $(BIN)/uv pyproject.toml
	rm -rf $@
	$(BIN)/uv venv --quiet --python $(BIN)/python $@
	$(BIN)/uv pip compile --quiet --python $@/bin/python pyproject.toml --extra dask --resolution lowest-direct --no-deps \
		--output-file $@/lowest.txt
	$(BIN)/uv pip install --quiet --python $@/bin/python --requirements $@/lowest.txt --group test

.venv/installed: $(BIN)/uv $(SOURCES)
	rm -rf dist
	$(BIN)/maturin build --quiet --release --locked --interpreter $(BIN)/python --out dist
	$(INSTALL) --reinstall-package fractile dist/*.whl
	touch $@
