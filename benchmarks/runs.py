"""Running the demos as jobs of their own, and reading what they report."""

import json
import os
import subprocess
import sys
import time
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
    demo: str | Path,
    *options: object,
    petsc: str = "",
    python: str = sys.executable,
    threads: dict[str, str] = ONE_THREAD,
    package: Path | None = None,
) -> dict:
    """The report of `job.py`, with the job's ``seconds``. Its files go to ``RESULTS / name``.

    ``demo`` is a name or a script, and ``package`` a folder with another version of cutshape.
    """
    folder = RESULTS / name
    folder.mkdir(parents=True, exist_ok=True)
    tools = Path(python).absolute().parent
    command = ["mpiexec", "-n", ranks, python, HERE / "job.py", folder / "report.json"]
    script = demo if isinstance(demo, Path) else HERE.parent / "demos" / f"{demo}.py"
    command += [script, *options, "--output", folder]
    settings = {"PETSC_OPTIONS": petsc, "PATH": f"{tools}{os.pathsep}{os.environ['PATH']}"}
    settings |= {"PYTHONPATH": str(package)} if package else {}
    begun = time.perf_counter()
    with (folder / "log.txt").open("w") as log:
        environment = ENVIRONMENT | threads | settings
        subprocess.run(list(map(str, command)), check=True, stdout=log, env=environment)
    return json.loads((folder / "report.json").read_text()) | {
        "seconds": time.perf_counter() - begun
    }


def seconds(report: dict, first: int = 1, last: int | None = None) -> float:
    """The median time of some iterations."""
    return median(r["seconds"] for r in report["history"][first : last and last + 1])


def describe(title: str, report: dict) -> None:
    """Print the size, the outcome and the cost of a run."""
    krylov = [record["krylov"] for record in report["history"]]
    phases = (f"{name} {spent / len(krylov):.2f}" for name, spent in report["timings"].items())
    times = {}
    for record in report["history"]:
        stage = record.get("stage", "sharp") + ", refined" * record.get("refinements", 0)
        times.setdefault(stage, []).append(record["seconds"])
    print(
        f"{title}: {report['cells']:,} cells, {report['gigabytes']:.1f} GB",
        f"  {report['iterations']} iterations, {report['evaluations']} solves: {report['reason']}",
        f"  objective {report['objective']:.5g}, constraints {report['constraints']}",
        f"  check: {report.get('check') and report['check']['message']}",
        *(f"  {stage}: {len(t)} records, median {median(t):.2f} s" for stage, t in times.items()),
        f"  {sum(map(sum, times.values())):.0f} s in iterations, {report['seconds']:.0f} s in all",
        f"  means: {', '.join(phases)}",
        f"  Krylov iterations: {min(krylov)} to {max(krylov)}, median {median(krylov):g}",
        sep="\n",
        flush=True,
    )
