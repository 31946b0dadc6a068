"""Jobs that are killed, or that fail on one rank, end and then resume."""

import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from problems import cantilever, objectives, stiffest


@pytest.fixture(scope="module")
def unbroken():
    return objectives(stiffest(cantilever(), max_iterations=6).run())


@contextmanager
def job(folder, accident, ranks):
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, Path(__file__).with_name("job.py"), folder, accident]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(command, text=True, **pipes) as process:
        try:
            yield process
        finally:
            process.terminate()


def signalled(process, number):
    """Send a signal once the job waits for it, and return the exit status."""
    seen = ""
    while "waiting" not in seen:
        line = process.stdout.readline()
        assert line, seen
        seen += line
    process.send_signal(number)
    process.communicate(timeout=100)
    return process.returncode


def check_resumes(folder, unbroken):
    optimiser = stiffest(cantilever(), output=folder, resume=True, max_iterations=6)
    assert [record.iteration for record in optimiser] == [4, 5, 6]
    np.testing.assert_allclose(objectives(optimiser.run()), unbroken, rtol=1e-7)
    assert not list(folder.rglob("*.part"))


def test_sigkill_in_the_middle_of_a_checkpoint(folder, unbroken):
    with job(folder, "write", 1) as process:
        assert signalled(process, signal.SIGKILL) == -signal.SIGKILL
    (draft,) = folder.glob("*.part")
    assert 0 < draft.stat().st_size < (folder / "checkpoint.cutshape").stat().st_size
    check_resumes(folder, unbroken)


def test_sigterm_while_one_rank_waits_for_another(folder, unbroken):
    with job(folder, "wait", 2) as process:
        signalled(process, signal.SIGTERM)
    check_resumes(folder, unbroken)


def test_an_exception_on_one_rank_ends_the_job(folder, unbroken):
    with job(folder, "exception", 2) as process:
        output, _ = process.communicate(timeout=200)
    assert process.returncode != 0
    assert "ZeroDivisionError: on the last rank only" in output
    check_resumes(folder, unbroken)
