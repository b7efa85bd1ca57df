"""What a DataModule's `read` returns, under the path that subclasses import it from."""

from lsketch.formats.collection import Collection

__all__ = ["Collection"]
