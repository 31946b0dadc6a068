"""How a level set is extended, moved and reinitialised.

These are the swappable parts of `NullSpace` and `AugmentedLagrangian`. Each is a collective
callable, and any callable with the same arguments can take its place:

- an extension, ``(phi, gradient, kept) -> speed``;
- a motion, ``(phi, speed, time)``, which changes ``phi`` in place;
- a reinitialisation, ``(phi)``, which does too.
"""

from cutshape.levelset.distance import Redistance
from cutshape.levelset.extension import Hilbertian
from cutshape.levelset.motion import NodalUpdate, Transport
from cutshape.levelset.picard import Picard

__all__ = ["Hilbertian", "NodalUpdate", "Picard", "Redistance", "Transport"]
