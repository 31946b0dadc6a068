"""The cut, its phases, their measures and their connected pieces."""
