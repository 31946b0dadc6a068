"""Run a demo, and write its history, time per phase and peak memory as JSON.

mpiexec -n 2 python benchmarks/job.py REPORT.json demos/wheel.py [its options]
"""

import json
import resource
import runpy
import sys
from dataclasses import asdict
from pathlib import Path

from mpi4py import MPI

report, sys.argv = Path(sys.argv[1]), sys.argv[2:]
names = runpy.run_path(sys.argv[0], run_name="__main__")
phi = getattr(names["result"], "phi", names["phi"])  # release 0.1.0 has no result.phi
topology = (phi[0] if isinstance(phi, list) else phi).function_space.mesh.topology
kilobytes = MPI.COMM_WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
if MPI.COMM_WORLD.rank == 0:
    size = {
        "cells": topology.index_map(topology.dim).size_global,
        "gigabytes": kilobytes * 1.024e-6,
    }
    report.write_text(json.dumps(asdict(names["result"]) | size))
