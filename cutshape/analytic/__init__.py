"""The paper's closed-form shape derivatives, as a check of the automatic ones.

Each function gives what `cutshape.Functional.gradient` gives for the same integral: the
derivative along each P1 basis function w, with ghosts updated. None of them uses JAX or the
weights of the cut measures. Where phi is zero at a vertex, it is the derivative as phi rises.
"""

from cutshape.analytic.formulae import flux_derivative, surface_derivative, volume_derivative

__all__ = ["flux_derivative", "surface_derivative", "volume_derivative"]
