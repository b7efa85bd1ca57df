"""The clock behind every time that lsketch reports for a method."""

from time import perf_counter

from lsketch.kernels import compile_seconds


class Stopwatch:
    """Wall time without the time spent on compiling kernels, which would all fall on the method that runs first."""

    def __init__(self) -> None:
        self._start = _now()

    def lap(self) -> float:
        """The seconds since the last lap, or since the stopwatch was made."""
        start = self._start
        self._start = _now()
        return max(self._start - start, 0.0)  # another thread may end a compilation that began before this lap


def _now() -> float:
    return perf_counter() - compile_seconds()
