"""The tables of the verification demo, and the memory that a high degree takes."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import pytest

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize(
    ("dim", "sizes"),
    [
        pytest.param(2, ["8", "16"], marks=pytest.mark.mpi),
        pytest.param(3, ["8"], marks=pytest.mark.long),
    ],
)
def test_the_tables_are_as_accurate_as_the_papers(dim, sizes, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["verification.py", "--dims", str(dim), "--sizes", *sizes])
    runpy.run_path(str(ROOT / "demos" / "verification.py"))
    output = MPI.COMM_WORLD.bcast(capsys.readouterr().out)

    tables = re.findall(r"^gradient(.*?)^Hessian(.*?)(?:\n\n|\Z)", output, re.M | re.S)
    assert len(tables) == len(sizes)
    row = rf"^(\w+) +(?:ball|waves) {dim}D +(\S+) +(\S+) +(\S+)$"
    for table in tables:
        gradients, hessians = (re.findall(row, part, re.M) for part in table)
        assert (len(gradients), len(hessians)) == (8, 2)
        for name, largest, exact, differences in gradients:
            assert float(largest) > 1e-3
            assert exact == "n/a" if name == "normal" else float(exact) <= 1e-14
            assert 0 < float(differences) <= 1e-7
        for _, largest, differences, asymmetry in hessians:
            assert float(largest) > 1
            assert 0 < float(differences) <= 2e-5
            assert float(asymmetry) <= 1e-14 * float(largest)


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
@pytest.mark.long
def test_degree_8_on_6000_tetrahedra_fits_in_2_gb(monkeypatch):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)  # compiling counts too
    script = ROOT / "benchmarks" / "high_degree.py"
    run = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=400)
    assert run.returncode == 0, run.stderr
    assert run.stdout.startswith("6000 cells")
    assert float(re.search(r"peak memory of a rank +(\S+) GB", run.stdout)[1]) < 2
