"""The loop, the methods, history and checkpoints."""
