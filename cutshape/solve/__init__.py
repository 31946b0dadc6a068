"""Problems, their active unknowns, and the choice of PETSc solver."""
