"""The settings under which cutshape runs JAX."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax


@contextmanager
def double_precision() -> Iterator[None]:
    """Run JAX in float64 on the CPU, whatever the user's settings are."""
    with jax.enable_x64(True), jax.default_device(jax.devices("cpu")[0]):
        yield
