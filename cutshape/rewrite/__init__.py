"""The same functionals and problems, written again with a density or on a finer mesh."""
