"""How good the default optimiser's designs are, and how true their reported compliance is.

python benchmarks/designs.py [case ...]
"""

import argparse
import contextlib
import io
from pathlib import Path

from mpi4py import MPI

from plane_cases import CASES

import cutshape

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
parser.add_argument("--output", type=Path, default=Path("results/designs"))
args = parser.parse_args()

if MPI.COMM_WORLD.rank == 0:
    print("| Case | Converged | Solves | Area error | Reported | Re-analysed | Difference |")
    print("|---|---|---|---|---|---|---|")
for name in args.cases:
    case = CASES[name]
    phi = case.start()
    with contextlib.redirect_stdout(io.StringIO()):
        result = case.optimiser(phi, output=args.output / name).run()
    true = cutshape.reanalyse(case.compliance, phi)
    whole = cutshape.assemble_scalar(1 * (cut := cutshape.Cut(phi)).inside.dx + 1 * cut.outside.dx)
    row = [
        name,
        "yes" if result.converged else "no",
        result.evaluations,
        f"{abs(result.constraints[0] / whole / case.fraction - 1):.0e}",
        f"{result.objective:.4g}",
        f"{true:.4g}",
        f"{true / result.objective - 1:.2%}",
    ]
    if MPI.COMM_WORLD.rank == 0:
        print("|", " | ".join(map(str, row)), "|", flush=True)
