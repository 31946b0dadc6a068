"""Steps in time, and their discrete adjoint."""
