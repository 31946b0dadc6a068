"""From a UFL form to a DOLFINx form for the current cut, and on to numbers."""
