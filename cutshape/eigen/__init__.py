"""Eigenvalue problems: vibration and buckling."""
