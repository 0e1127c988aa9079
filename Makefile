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

.PHONY: demo test test-rust test-python lint lint-python test-installs docs wheel test-wheel check-targets bench

demo: .venv/installed
	@echo "A plan from an invented bakery's till export:"
	$(BIN)/fractile plan examples/shop.toml --orders orders.xlsx --report plan.html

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

# The docstrings are read from the source, so this needs no Rust. A broken link fails the build; the tests check docstrings.
docs: .venv/docs-tools
	$(BIN)/zensical build --clean --strict
	@echo "Open site/index.html in a browser."

# zig links against glibc 2.28, whatever this machine has. numpy and scipy need nearly as much, so older is no use.
wheel: .venv/wheel-tools
	rm -rf wheelhouse
	PATH="$(CURDIR)/$(BIN):$$PATH" maturin build --quiet --release --locked --zig --compatibility manylinux_2_28 --out wheelhouse
	@ls wheelhouse/*.whl

test-wheel: wheel
	bash .ci/old-glibc wheelhouse/*.whl

check-targets: $(BIN)/uv
	bash .ci/other-targets

bench: .venv/installed
	$(INSTALL) --group bench
	for name in speed labels shapes scaling till exports solvers constraints lasso_path proofs hypotheses rolling decisions supply; do $(BIN)/python benches/$$name.py || exit; done

$(BIN)/uv:
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet uv maturin

.venv/test-tools: $(BIN)/uv pyproject.toml
	$(INSTALL) -r pyproject.toml --group test
	touch $@

.venv/docs-tools .venv/wheel-tools: .venv/%-tools: $(BIN)/uv pyproject.toml
	$(INSTALL) --group $*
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
