"""A run that meets with an accident: `python job.py FOLDER ACCIDENT`."""

import resource
import signal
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
    """A cap on the size of files stops the draft of a checkpoint part of the way through."""
    if event == "open" and "checkpoint" in str(arguments[0]):
        signal.signal(signal.SIGXFSZ, lambda *_: wait_for_a_signal())
        resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))


for record in stiffest(cantilever(), output=folder, max_iterations=10):
    if record.iteration == 3 and accident == "write":
        sys.addaudithook(pause_in_a_write)
    if record.iteration == 3 and comm.rank == comm.size - 1:
        if accident == "exception":
            raise ZeroDivisionError("on the last rank only")
        if accident == "wait":
            wait_for_a_signal()
