"""Running the demos as jobs of their own, and reading what they report."""

import json
import os
import subprocess
import sys
from pathlib import Path
from statistics import median

HERE = Path(__file__).resolve().parent
RESULTS = HERE.parent / "results" / "benchmarks"
ENVIRONMENT = {name: text for name, text in os.environ.items() if not name.endswith("_NUM_THREADS")}
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}

SUPERLU = " ".join(
    f"-{prefix}ksp_type preonly -{prefix}pc_type lu -{prefix}pc_factor_mat_solver_type superlu_dist"
    for prefix in ("cutshape_", "cutshape_extension_")
)
"""PETSc options that hand every solve to SuperLU_DIST."""


def run(
    name: str,
    ranks: int,
    demo: str,
    *options: object,
    petsc: str = "",
    python: str = sys.executable,
    threads: dict[str, str] = ONE_THREAD,
) -> dict:
    """The report of `job.py`. The output and the log go to ``RESULTS / name``."""
    folder = RESULTS / name
    folder.mkdir(parents=True, exist_ok=True)
    tools = Path(python).absolute().parent
    command = ["mpiexec", "-n", ranks, python, HERE / "job.py", folder / "report.json"]
    command += [HERE.parent / "demos" / f"{demo}.py", *options, "--output", folder]
    settings = {"PETSC_OPTIONS": petsc, "PATH": f"{tools}{os.pathsep}{os.environ['PATH']}"}
    with (folder / "log.txt").open("w") as log:
        environment = ENVIRONMENT | threads | settings
        subprocess.run(list(map(str, command)), check=True, stdout=log, env=environment)
    return json.loads((folder / "report.json").read_text())


def seconds(report: dict, first: int = 1, last: int | None = None) -> float:
    """The median time of some iterations."""
    return median(r["seconds"] for r in report["history"][first : last and last + 1])


def describe(title: str, report: dict) -> None:
    """Print the size, the outcome and the cost of a run."""
    krylov = [record["krylov"] for record in report["history"]]
    phases = (f"{name} {time / len(krylov):.2f}" for name, time in report["timings"].items())
    times = {}
    for record in report["history"]:
        times.setdefault(record["stage"], []).append(record["seconds"])
    print(
        f"{title}: {report['cells']:,} cells, {report['gigabytes']:.1f} GB",
        f"  {report['iterations']} iterations, {report['evaluations']} solves: {report['reason']}",
        f"  objective {report['objective']:.5g}, constraints {report['constraints']}",
        f"  check: {report['check'] and report['check']['message']}",
        *(f"  {stage}: {len(t)} records, median {median(t):.2f} s" for stage, t in times.items()),
        f"  {sum(map(sum, times.values())):.0f} s in all; means: {', '.join(phases)}",
        f"  Krylov iterations: {min(krylov)} to {max(krylov)}, median {median(krylov):g}",
        sep="\n",
        flush=True,
    )
