"""A run that meets with an accident: `python job.py FOLDER ACCIDENT`."""

import sys
import time

from mpi4py import MPI

from problems import cantilever, stiffest

folder, accident = sys.argv[1:]
comm = MPI.COMM_WORLD


def wait_for_a_signal():
    print("waiting", flush=True)
    time.sleep(120)


def pause_in_a_write(event, arguments):
    """The second opening of a checkpoint's draft comes after its header and before its table."""
    if event == "open" and "checkpoint" in str(arguments[0]) and "+" in str(arguments[1]):
        wait_for_a_signal()


for record in stiffest(cantilever(), output=folder, max_iterations=10):
    if record.iteration == 3 and accident == "write":
        sys.addaudithook(pause_in_a_write)
    if record.iteration == 3 and comm.rank == comm.size - 1:
        if accident == "exception":
            raise ZeroDivisionError("on the last rank only")
        if accident == "wait":
            wait_for_a_signal()
