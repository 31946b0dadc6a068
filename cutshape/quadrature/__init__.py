"""Clipping and rules on the reference simplex. No mesh and no MPI."""
