"""The command where it is run from: scheduled jobs, full disks, and clusters that do not answer."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import polars as pl
import pytest

from histories import shop

ENVIRONMENT = {name: value for name, value in os.environ.items() if name != "PYTHONIOENCODING"}
PLAN = "plan sales.csv --demand Stück --price price --by store --cost 1"


@pytest.fixture
def process(tmp_path):
    stores = pl.col("store").replace_strict([1, 2, 3], ["Köln", "東京", "Oslo"])
    shop().with_columns(stores).rename({"units": "Stück"}).write_csv(tmp_path / "sales.csv")

    def process(command, stdout=subprocess.PIPE, **variables):
        arguments = [sys.executable, "-m", "fractile", *command.split()]
        return subprocess.run(
            arguments, cwd=tmp_path, env=ENVIRONMENT | variables, stdout=stdout, stderr=subprocess.PIPE
        )

    return process


def test_an_ascii_locale_changes_nothing(process, tmp_path):
    done = process(f"{PLAN} --report page.html", LC_ALL="C", PYTHONUTF8="0", PYTHONCOERCECLOCALE="0")
    assert done.returncode == 0, done.stderr
    assert {"Köln", "東京"} <= set(done.stdout.decode().split())
    assert (tmp_path / "page.html").exists()


def test_names_that_the_terminal_cannot_show_are_escaped_and_stay_in_line(process):
    lines = process(PLAN, PYTHONIOENCODING="ascii").stdout.decode("ascii").splitlines()
    assert {line.split()[0] for line in lines[1:]} == {r"K\xf6ln", "Oslo", r"\u6771\u4eac"}
    assert len({line.index(".") for line in lines[1:]}) == 1


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_disk_under_standard_output_gets_a_message(process):
    with open("/dev/full", "wb") as full:
        done = process(PLAN, stdout=full)
    assert (done.returncode, done.stderr) == (2, b"error: Cannot write to standard output: No space left on device.\n")


def test_a_scheduler_that_says_nothing_gets_a_message(run, monkeypatch):
    monkeypatch.setattr("fractile.cli.workers._CONNECT_SECONDS", 0.2)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        output = run(f"fit sales.csv --demand units --price price --scheduler {address}", status=2)
    assert "No Dask scheduler answers" in output.err
