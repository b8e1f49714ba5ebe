"""The offline phase: truth solves, bases, projection, validation and checkpoints."""
