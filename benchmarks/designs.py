"""How good the designs from a solid block are, and how true their reported values.

python benchmarks/designs.py [case ...]
"""

import argparse
from pathlib import Path

from mpi4py import MPI

from cases import CASES

import cutshape

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
parser.add_argument("--output", type=Path, default=Path("results/designs"))
args = parser.parse_args()

if MPI.COMM_WORLD.rank == 0:
    print("| Case | Converged | Solves | In the layout | Reported | True | Difference | Check |")
    print("|---|---|---|---|---|---|---|---|")
for name in args.cases:
    case = CASES[name]()
    result = cutshape.Optimiser(**case, output=args.output / name, verbose=False).run()
    (constraint,), phi = case["constraints"], case["phi"]
    solved = case["objective"] if constraint.name == "volume" else constraint.functional
    reported = solved.value()
    true = cutshape.reanalyse(solved, phi, refinements=4 - phi.function_space.mesh.topology.dim)
    row = [
        name,
        "yes" if result.converged else "no",
        result.evaluations,
        max((r.evaluations for r in result.history if r.stage == "layout"), default=0),
        f"{reported:.4g}",
        f"{true:.4g}",
        f"{true / reported - 1:.1%}",
        result.check and ("agrees" if result.check.agrees else "warns"),
    ]
    if MPI.COMM_WORLD.rank == 0:
        print("|", " | ".join(map(str, row)), "|", flush=True)
