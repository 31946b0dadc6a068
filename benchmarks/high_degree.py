"""Time and peak memory of a high-degree integrand in 3D, with its shape derivatives.

python benchmarks/high_degree.py [--degree 8] [--size 10]
"""

import argparse
import re
import time
from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh

import cutshape


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--degree", type=int, default=8)
    parser.add_argument("--size", type=int, default=10, help="cubes along a side, of 6 cells each")
    options = parser.parse_args()

    comm = MPI.COMM_WORLD
    msh = mesh.create_unit_cube(comm, *[options.size] * 3)
    phi = cutshape.level_set(msh, lambda x: np.cos(2 * np.pi * x).prod(axis=0) - 0.11)
    cut, x = cutshape.Cut(phi), ufl.SpatialCoordinate(msh)
    f = ((x[0] + x[1] + x[2]) / 3) ** options.degree

    def report(line: str) -> None:
        if comm.rank == 0:
            print(line, flush=True)

    def timed[T](name: str, work: Callable[[], T]) -> T:
        start, cpu = time.perf_counter(), time.process_time()
        result = work()
        wall, cpu = time.perf_counter() - start, time.process_time() - cpu
        report(f"{name:<24}{wall:7.2f} s ({cpu:.2f} s of CPU, without the C compiler)")
        return result

    report(f"{6 * options.size**3} cells, {comm.allreduce(len(cut.cut_cells))} of them cut")
    J = timed("form", lambda: cutshape.Functional(f * cut.inside.dx + f * cut.dGamma))
    for call in ("first", "next"):
        phi.x.array[:] += 1e-3
        timed(f"{call} value", J.value)
        timed(f"{call} gradient", lambda: J.gradient(phi))
    # Unlike getrusage, this does not inherit the peak of the process that started this one.
    (kilobytes,) = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    peak = comm.allreduce(int(kilobytes), op=MPI.MAX)
    report(f"peak memory of a rank   {peak * 1024 / 1e9:7.2f} GB")


if __name__ == "__main__":
    main()
