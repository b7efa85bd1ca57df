"""The commands: train, eval and apply."""
