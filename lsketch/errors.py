"""The errors and warnings that lsketch raises on purpose. The commands print them without a traceback."""


class LsketchError(Exception):
    """Base of every error whose message names a cause and its fix."""


class InputError(LsketchError, ValueError):
    """A matrix, file or option that cannot be used."""


class MissingFileError(InputError, FileNotFoundError):
    """A path that does not exist."""


class CheckpointError(InputError):
    """A file that is not a checkpoint this release can read."""


class WriteError(LsketchError, OSError):
    """A file that could not be written. What was at that path before is still there."""


class LsketchWarning(UserWarning):
    """Something the user should know that does not stop the work."""
