"""The wheel demo on two builds of DOLFINx. Run it with nothing else running: make bench-builds."""

import argparse
import time
from pathlib import Path
from statistics import median

from runs import run, seconds

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("environments", nargs=2, type=Path, help="two folders with cutshape installed")
parser.add_argument("--rounds", type=int, default=3)
args = parser.parse_args()


def measure(environment, ranks, size, iterations):
    """The seconds of an iteration and of the job, and the objective. No variable limits threads."""
    options = ("--size", size, "--max-iterations", iterations)
    begun = time.perf_counter()
    report = run("builds", ranks, "wheel", *options, python=environment / "bin/python", threads={})
    return seconds(report), time.perf_counter() - begun, report["objective"]


for environment in args.environments:
    measure(environment, 2, 0.05, 1)  # compiles the forms
for ranks in (2, 1):
    # The builds take turns, so that a slow spell of the machine does not fall on one alone.
    rounds = {environment: [] for environment in args.environments}
    for number in range(args.rounds):
        for environment in args.environments[:: (-1) ** number]:
            rounds[environment].append(measure(environment, ranks, 0.03, 10))
    medians = []
    for environment, found in rounds.items():
        steps, jobs, objectives = zip(*found, strict=True)
        medians.append((median(steps), median(jobs), objectives[0]))
        print(f"{environment}, {ranks} ranks:", *(f"{a:.2f} s ({b:.0f} s);" for a, b, _ in found))
    step, job, objective = (first / second for first, second in zip(*medians, strict=True))
    print(f"The first takes {step:.2f} times as long for an iteration, and {job:.2f} for the job.")
    print(f"The objectives differ by {abs(objective - 1):.0e}.", flush=True)
