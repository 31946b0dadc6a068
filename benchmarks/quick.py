"""The benchmarks that take minutes. Run them with nothing else running: make bench."""

import argparse
import json
import subprocess
import sys
import time
from statistics import median

from runs import ENVIRONMENT, HERE, ONE_THREAD, RESULTS, SUPERLU, run, seconds

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--peer-python", required=True, help="an interpreter that has xfem")
args = parser.parse_args()


def last_line(python, script):
    environment = ENVIRONMENT | ONE_THREAD
    output = subprocess.check_output([python, HERE / script], env=environment, text=True)
    return json.loads(output.splitlines()[-1])


def compare(what, ours, theirs, other):
    print(f"{what}: {ours:.3g} s; {other}: {theirs:.3g} s, {theirs / ours:.2f} times", flush=True)


def start_up():
    """Seconds from the launch of the cantilever demo until it reports its first step."""
    demo = [sys.executable, HERE.parent / "demos" / "cantilever.py", "--max-iterations", "1"]
    begun = time.perf_counter()
    with subprocess.Popen([*demo, "--output", RESULTS / "start"], stdout=subprocess.PIPE) as job:
        times = {tuple(line.split()[:2]): time.perf_counter() - begun for line in job.stdout}
    return times[b"iteration", b"1"]


ours, peer = last_line(sys.executable, "assembly.py"), last_line(args.peer_python, "peer.py")
if any(abs(a / b - 1) > 1e-8 for a, b in zip(ours["checks"], peer["checks"], strict=True)):
    sys.exit(f"The two libraries disagree: {ours['checks']} and {peer['checks']}")
compare("Cut and assemble", ours["matrix"], peer["matrix"], "ngsxfem")
compare("The same, with nothing to reuse", ours["fresh"], peer["matrix"], "ngsxfem")
compare("Shape gradient", ours["gradient"], peer["gradient"], "ngsxfem")

start_up()
print(f"Second start of the cantilever: {start_up():.1f} s", flush=True)

# The three take turns, so that a slow spell of the machine does not fall on one of them alone.
wheel = ("wheel", "--size", 0.03, "--max-iterations", 5)
jobs = (("two-ranks", 2, ""), ("one-rank", 1, ""), ("superlu", 2, SUPERLU))
rounds = []
for _ in range(3):
    rounds.append([seconds(run(name, ranks, *wheel, petsc=petsc)) for name, ranks, petsc in jobs])
    print("2 ranks, 1 rank, SuperLU_DIST:", *(f"{t:.2f} s" for t in rounds[-1]), flush=True)
two, one, superlu = map(median, zip(*rounds, strict=True))
compare("Wheel at 0.03, 2 ranks", two, one, "1 rank")
compare("The same", two, superlu, "SuperLU_DIST")
