"""The settings under which cutshape runs JAX."""

import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
from jaxlib import xla_client

from cutshape.parallel import has_peers

_SETTINGS = {
    "enable_x64": True,
    "numpy_dtype_promotion": "standard",
    "numpy_rank_promotion": "allow",
    "default_matmul_precision": None,
    "debug_nans": False,
    "debug_infs": False,
    "disable_jit": False,
    "transfer_guard": "allow",
    "check_tracer_leaks": False,
    "no_tracing": False,
    "no_execution": False,
    "set_mesh": None,
}
"""JAX's context managers, and their arguments. An older JAX lacks some."""


def double_precision() -> AbstractContextManager[None]:
    """Run JAX in float64 on the CPU, whatever the user's settings are."""
    return _settings(_device())


def jitted(kernel: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel that compiles at its first call, which must be in `double_precision`."""
    return jax.jit(kernel, compiler_options=_compiler_options())


@cache
def _compiler_options() -> dict[str, Any]:
    """XLA's older emitters take half as long to compile these kernels, which run as fast."""
    options = {"xla_cpu_use_fusion_emitters": False}
    try:
        with double_precision():
            jax.jit(lambda x: x + x, compiler_options=options)(1.0)
    except jax.errors.JaxRuntimeError:  # this XLA has no such option
        return {}
    return options


@contextmanager
def _settings(device: Any) -> Iterator[None]:
    with ExitStack() as stack:
        stack.enter_context(jax.core.eval_context())  # the caller may be within a trace
        for name, value in _SETTINGS.items():
            if hasattr(jax, name):
                stack.enter_context(getattr(jax, name)(value))
        stack.enter_context(jax.default_device(device))
        yield


@cache
def _device() -> Any:
    """A CPU device of cutshape's own.

    Asking JAX for one would start all of the user's backends. They may include no CPU, or claim
    the memory of a GPU, and their settings could no longer be changed.
    """
    asked = os.environ.get("OMP_NUM_THREADS", "")
    with _cores(1 if has_peers() else int(asked) if asked.isdecimal() else 0):
        client: Any = xla_client.make_cpu_client(num_devices=1)
        (device,) = client.local_devices()
        with _settings(device):
            jax.jit(lambda x: x + x)(1.0).block_until_ready()  # starts the compiler's pool
    return device


@contextmanager
def _cores(count: int) -> Iterator[None]:
    """Show XLA only so many cores, or all for 0. It gives each pool a thread for each core."""
    tasks = Path("/proc/self/task")
    if not count or not tasks.is_dir():
        yield
        return
    cores, before = os.sched_getaffinity(0), set(tasks.iterdir())
    with suppress(OSError):
        os.sched_setaffinity(0, sorted(cores)[:count])
    try:
        yield
    finally:
        for thread in (0, *(int(task.name) for task in set(tasks.iterdir()) - before)):
            with suppress(OSError):  # a thread may have ended
                os.sched_setaffinity(thread, cores)
