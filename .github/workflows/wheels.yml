name: Wheels

on:
  push:
    tags: ["v*"]
  workflow_dispatch:

permissions:
  contents: read

jobs:
  wheel:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, ubuntu-24.04-arm, macos-latest, windows-latest]
    runs-on: ${{ matrix.os }}
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v7
      - uses: actions/setup-python@v7
        with:
          python-version: "3.11"
      - name: Install Rust
        run: rustup toolchain install stable --profile minimal --no-self-update && rustup default stable
      - name: Build the manylinux_2_28 wheel
        if: runner.os == 'Linux'
        run: make wheel
      - name: Build the wheel for macOS or Windows
        if: runner.os != 'Linux'
        uses: PyO3/maturin-action@v1
        with:
          args: --release --locked --out wheelhouse
      - name: Run a plan and a fit from the wheel
        run: |
          python -m pip install wheelhouse/*.whl
          fractile plan examples/simulated_sales.csv --demand units --price price --drivers promotion \
            --by store product --cost cost --out plan.xlsx --report plan.html
          fractile regress examples/simulated_sales.csv --response units --drivers price promotion
      - uses: actions/upload-artifact@v7
        with:
          name: wheel-${{ matrix.os }}
          path: wheelhouse

  source:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v7
      - uses: PyO3/maturin-action@v1
        with:
          command: sdist
          args: --out dist
      - uses: actions/upload-artifact@v7
        with:
          name: source
          path: dist
