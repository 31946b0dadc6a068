"""The benchmarks that take up to half an hour each. Run them with nothing else running.

python benchmarks/large.py fsi fsi-designs recipe direct ranks
"""

import argparse
import shutil

from matplotlib.figure import Figure
from matplotlib.image import imread
from runs import RESULTS, SUPERLU, describe, run, seconds


def fsi():
    """Five iterations of the wall in a channel at the paper's size."""
    describe("Paper's wall", run("fsi", 2, "fsi", "--size", 0.0134, "--max-iterations", 5))


def fsi_designs():
    """The wall in a channel to convergence, at the demo's sizes."""
    for dim in (2, 3):
        describe(f"Wall in {dim}D", run(f"fsi-{dim}d", 2, "fsi", "--dim", dim))


def recipe():
    """The default method against the paper's, with a picture of both."""
    figure = Figure(figsize=(12, 3.8), layout="constrained")
    compliance, volume, *designs = map(figure.subplot_mosaic("acd;bcd").get, "abcd")
    reports = {}
    for method, panel in zip(("default", "paper"), designs, strict=True):
        report = reports[method] = run(method, 2, "wheel", "--size", 0.03, "--method", method)
        describe(f"Wheel at 0.03, {method}", report)
        solves = [record["evaluations"] for record in report["history"]]
        compliance.plot(solves, [r["objective"] for r in report["history"]], label=method)
        volume.plot(solves, [r["constraints"][0] for r in report["history"]])
        panel.imshow(imread(RESULTS / method / "design.png"))
        panel.set_title(method)
        panel.set_axis_off()
    compliance.set_ylabel("compliance")
    compliance.legend()
    volume.set(xlabel="state solves", ylabel="volume fraction")
    figure.savefig(RESULTS / "recipe.png", dpi=100)
    goal = reports["paper"]["history"][-1]
    as_good = (
        record["evaluations"]
        for record in reports["default"]["history"]
        if record["stage"] == "sharp"
        and record["objective"] <= goal["objective"]
        and record["constraints"][0] < 0.4 * 1.001
    )
    print(f"The default is as stiff, on the volume target, after {next(as_good, 'no')} solves")


def direct():
    """Multigrid against SuperLU_DIST on a late design: iterations 61 to 65."""
    options = ("wheel", "--size", 0.03, "--max-iterations")
    run("late", 2, *options, 60)
    shutil.copytree(RESULTS / "late", RESULTS / "late-superlu", dirs_exist_ok=True)
    for name, petsc in (("late", ""), ("late-superlu", SUPERLU)):
        report = run(name, 2, *options, 65, "--resume", petsc=petsc)
        print(f"{name}: {seconds(report, first=61):.2f} s per iteration", flush=True)


def ranks():
    """The same iterations on 1 to 4 ranks."""
    for demo in (("wheel",), ("fsi", "--size", 0.06)):
        values = [run("ranks", n, *demo, "--max-iterations", 3)["objective"] for n in (1, 2, 3, 4)]
        print(f"{demo[0]}: {values}, spread {max(values) / min(values) - 1:.0e}", flush=True)


CASES = {f.__name__.replace("_", "-"): f for f in (fsi, fsi_designs, recipe, direct, ranks)}
parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("cases", nargs="+", choices=CASES)
for case in parser.parse_args().cases:
    CASES[case]()
