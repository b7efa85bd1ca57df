"""Solving a sequence of matrices while learning from it. `lsketch.Stream` is the way in."""
