"""Threads do not outnumber the cores of a parallel job, unless the user asks for them."""

import json
import os
import subprocess
import sys

import pytest

SCRIPT = """
import json, cutshape, threadpoolctl
from mpi4py import MPI

pools = [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
pools = MPI.COMM_WORLD.reduce(pools)
if pools:
    print(json.dumps(pools))
"""


def threads(**settings):
    """The sizes of all pools on two ranks, each of which may use every core."""
    plain = {name: text for name, text in os.environ.items() if not name.endswith("_NUM_THREADS")}
    output = subprocess.check_output(
        ["mpiexec", "--bind-to", "none", "-n", "2", sys.executable, "-c", SCRIPT],
        env=plain | settings,
        stdin=subprocess.DEVNULL,
        timeout=200,
    )
    return json.loads(output)


def test_each_pool_of_a_rank_has_one_thread():
    assert set(threads()) == {1}


@pytest.mark.skipif(os.cpu_count() == 1, reason="OpenBLAS takes no more threads than cores")
def test_the_users_number_of_threads_stays():
    assert max(threads(OMP_NUM_THREADS="2")) == 2
