import shlex

import pytest

from fractile.cli import main
from histories import shop


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command in a folder that holds sales.csv, checks its exit status, and gives what it printed."""
    monkeypatch.chdir(tmp_path)
    # --jobs sets the workers' environment, which must not reach other tests.
    monkeypatch.setattr("os.environ", {})
    shop().write_csv("sales.csv")

    def run(command, status=0):
        try:
            code = main(shlex.split(command))
        except SystemExit as exit:
            code = exit.code
        captured = capsys.readouterr()
        assert code == status, captured.err
        return captured

    return run
