"""The time to a finished design, and how it grows. Run these with nothing else running.

python benchmarks/speed.py block release iteration growth
"""

import argparse
import shutil
import subprocess
import sys
from statistics import mean, median

from runs import ENVIRONMENT, HERE, ONE_THREAD, RESULTS, describe, run, seconds

RELEASE = "f90d7c9"
"""The commit of 0.1.0."""


def compare(what, first, second, unit="s"):
    print(f"{what}: {first:.4g} and {second:.4g} {unit}, ratio {first / second:.3f}", flush=True)


def stages(title, report):
    """A step of the layout stage against one of the sharp stage, on the first mesh."""
    records = [record for record in report["history"] if not record["refinements"]]
    each = ([r["seconds"] for r in records if r["stage"] == s] for s in ("layout", "sharp"))
    compare(f"{title}, a layout step and a sharp one", *map(median, each))


def released():
    """A folder with the package and the demos of the release."""
    folder = RESULTS / RELEASE
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    files = subprocess.check_output(["git", "archive", RELEASE], cwd=HERE.parent)
    subprocess.run(["tar", "-x"], input=files, cwd=folder, check=True)
    return folder


def block():
    """One refinement of 96k cells, against a direct run on 768k."""
    run("block-refined", 2, HERE / "block.py", "--cells", 20)  # neither run is to compile forms
    refined = run("block-refined", 2, HERE / "block.py", "--cells", 20, "--refinements", 1)
    describe("Block, refined once", refined)
    direct = run("block-direct", 2, HERE / "block.py", "--cells", 40)
    describe("Block, direct", direct)
    compare("Block, direct and refined", direct["seconds"], refined["seconds"])
    compare("Their compliances", direct["objective"], refined["objective"], "")
    stages("Block at 768k cells", direct)


def wheel():
    """The paper's wheel from solid, with one refinement."""
    report = run("wheel", 2, "wheel", "--size", 0.03, "--refinements", 1)
    describe("Wheel, refined once", report)
    stages("Wheel at 0.03", report)
    return report


def iteration():
    """The first 40 iterations under the release's script, with its package and with this one."""
    folder = released()
    script = (folder / "demos" / "wheel.py", "--size", 0.015, "--max-iterations", 40)
    describe("The release", theirs := run("script-release", 2, *script, package=folder))
    describe("Its script", now := run("script", 2, *script))
    for span in ((1, 10), (31, 40), (1, 40)):
        times = (seconds(report, *span) for report in (theirs, now))
        compare("Iterations {} to {}, then and now".format(*span), *times)


def release():
    """The paper's wheel to convergence: by the release, and with a refinement."""
    ours, folder = wheel(), released()
    script = (folder / "demos" / "wheel.py", "--size", 0.015)
    describe("The release", theirs := run("wheel-release", 2, *script, package=folder))
    compare("To convergence, then and now", theirs["seconds"], ours["seconds"])
    command = ["mpiexec", "-n", "2", sys.executable, HERE / "transfer.py", RESULTS / "wheel"]
    moved = subprocess.check_output([*command, "0.03", "0.015"], env=ENVIRONMENT | ONE_THREAD)
    compare("Compliances on the release's mesh", theirs["objective"], float(moved.split()[-1]), "")


def growth():
    """Iterations 1 to 5 at 127k and 1.28M cells: from solid, and from the release's lattice."""
    large = {}
    for stage, script in (("layout", "wheel"), ("sharp", released() / "demos" / "wheel.py")):
        # A short run can fall wholly in a slow or a fast spell, so there is one on each side.
        small, large[stage], again = (
            run(f"{stage}-{size}", 2, script, "--size", size, "--max-iterations", 5)
            for size in (0.033, 0.015, 0.033)
        )
        usual = mean(map(seconds, (small, again)))
        describe(f"Large, {stage}", large[stage])
        compare("Cells", large[stage]["cells"], small["cells"], "")
        compare(f"A {stage} step, large and small", seconds(large[stage]), usual)
    compare("Wheel at 0.015, a layout step and a sharp one", *map(seconds, large.values()))


CASES = {f.__name__: f for f in (block, wheel, iteration, release, growth)}
parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("cases", nargs="+", choices=CASES)
for case in parser.parse_args().cases:
    CASES[case]()
