"""A run keeps the memory that its steps free, and no more than a run."""

import json
import os
import platform
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="another C library")
BLOCK = 200_000_000
SCRIPT = f"""
import resource, runpy, sys
from pathlib import Path

heap = runpy.run_path(sys.argv[1])

def resident():
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() - start

def after_a_block():
    block = b"1" * {BLOCK}
    del block
    return resident()

start = 0
start = resident()
with heap["retained"]():
    within = after_a_block()
heap["release"]()
print([within, resident(), after_a_block()])
"""


def blocks_held(**settings):
    """How many freed blocks stay resident: within `retained`, after `release`, and later."""
    from cutshape import heap

    command = [sys.executable, "-c", SCRIPT, heap.__file__]
    output = subprocess.check_output(command, env=os.environ | settings, timeout=100)
    return [round(size / BLOCK) for size in json.loads(output)]


def test_a_freed_block_is_kept_for_a_while_only():
    assert blocks_held() == [1, 0, 0]


def test_the_users_own_tuning_stays():
    assert blocks_held(MALLOC_MMAP_THRESHOLD_="100000") == [0, 0, 0]
