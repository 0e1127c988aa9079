"""However the command is ended, it leaves no traceback and no worker."""

import contextlib
import os
import signal
import subprocess
import sys
import time

import psutil
import pytest

from histories import shop

pytestmark = [pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals"), pytest.mark.once]
PLAN = [sys.executable, "-m", "fractile", "plan", "sales.csv", "--demand", "units", "--price", "price", "--by", "store"]
PLAN += ["--cost", "1", "--out", "plan.csv"]
# Only a hang takes this long.
PATIENCE = 120


def until(condition):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.01)
    return result


def is_running(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


@pytest.mark.parametrize(
    ("jobs", "seconds", "end", "status"),
    [
        (2, 0.1, lambda job, _: os.killpg(job.pid, signal.SIGINT), 130),
        (2, 3, lambda job, _: job.terminate(), 143),
        (2, 0.1, lambda job, _: job.kill(), -9),
        (2, 3, lambda _, workers: workers[0].kill(), 2),
        (0, 0.5, lambda job, _: job.send_signal(signal.SIGINT), 130),
        (0, 4, lambda job, _: job.terminate(), 143),
    ],
    ids=["ctrl-c as workers start", "terminated", "killed", "lost worker", "ctrl-c alone", "terminated alone"],
)
def test_a_long_job_ends_cleanly(tmp_path, jobs, seconds, end, status):
    shop(stores=300).write_csv(tmp_path / "sales.csv")
    options = ["--intervals", "--resamples", "20000", *(["--jobs", str(jobs)] if jobs else [])]
    with open(tmp_path / "errors.txt", "w") as errors:
        job = subprocess.Popen(
            PLAN + options,
            cwd=tmp_path,
            stderr=errors,
            start_new_session=True,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )

    def busy():
        own = psutil.Process(job.pid)
        found = [one for one in own.children() if "spawn_main" in " ".join(one.cmdline())] if jobs else [own]
        return len(found) >= jobs and min(sum(one.cpu_times()[:2]) for one in found) >= seconds and found

    try:
        end(job, workers := until(busy))
        assert job.wait(PATIENCE) == status
        until(lambda: not any(map(is_running, workers)))
    finally:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(job.pid, signal.SIGKILL)
    said = (tmp_path / "errors.txt").read_text()
    assert "Traceback" not in said or status == -9
    assert ("A worker ended" in said) == (status == 2)
    assert not (tmp_path / "plan.csv").exists()


def test_ctrl_c_within_generated_code_gives_the_usual_status(tmp_path):
    """Imports run such code, for each dataclass and named tuple."""
    (tmp_path / "interrupted.py").write_text(
        "import signal\n"
        "from fractile import cli\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "cli.parse = lambda _: exec('signal.raise_signal(signal.SIGINT)')\n"
        "raise SystemExit(cli.main([]))\n"
    )
    assert subprocess.run([sys.executable, "-m", "interrupted"], cwd=tmp_path).returncode == 130


@pytest.mark.parametrize("how", ["no reader", "closed"])
def test_the_plan_is_written_though_nobody_listens(tmp_path, how):
    shop().write_csv(tmp_path / "sales.csv")
    reader, writer = os.pipe()
    os.close(reader)
    close = (lambda: os.closerange(1, 3)) if how == "closed" else None
    done = subprocess.run([*PLAN, "--where", "units > 0"], cwd=tmp_path, stdout=writer, stderr=writer, preexec_fn=close)
    os.close(writer)
    assert done.returncode == 0
    assert len((tmp_path / "plan.csv").read_text().splitlines()) == 4
