"""The clock behind every time that lsketch reports for a method."""

from time import perf_counter


class Stopwatch:
    def __init__(self) -> None:
        self._start = perf_counter()

    def lap(self) -> float:
        """The seconds since the last lap, or since the stopwatch was made."""
        start = self._start
        self._start = perf_counter()
        return self._start - start
