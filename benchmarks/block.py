"""A 2 x 1 x 1 cantilever, 15% solid, with a unit load on the middle of its end. For `speed.py`."""

import argparse

from cases import UNIT, Block

import cutshape

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=20, help="across; a multiple of 10")
parser.add_argument("--refinements", type=int, default=0)
parser.add_argument("--output", default="results/block")
args = parser.parse_args()

b, pad, wall = Block([2, 1, 1], args.cells), (1.9, 0.4, 0.4, 2, 0.6, 0.6), (0, 0, 0, 0, 1, 1)
problem, phi = b.stiffest(-25 * b.v[2] * b.ds(pad), wall, UNIT, 0.15, [pad]), b.phi
result = cutshape.Optimiser(
    **problem, refinements=args.refinements, check=False, output=args.output
).run()
