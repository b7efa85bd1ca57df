"""Whatever a user holds becomes a checked `Matrix`."""
