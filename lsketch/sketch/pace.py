"""Noticing that a machine is too busy for a kernel's threads, which then lose more by waiting than they gain."""

import time
from collections.abc import Callable, Hashable

_CREDIT, _PATIENCE = 0.008, 0.004  # seconds: the most that earlier gains count, and the loss that is put up with
_LEAST_PAUSE, _MOST_PAUSE = 0.05, 3.0
_TRIALS = 2  # calls on one thread that a job is compared with; the first may include loading the kernel
_MOST_JOBS = 512


class Pace:
    """Keeps account of the time that threads save. When they lose, it runs jobs on one thread for a growing while."""

    def __init__(self, clock: Callable[[], float] = time.perf_counter) -> None:
        self.clock = clock
        self._alone: dict[Hashable, tuple[int, float]] = {}  # each job's runs on one thread, and their least time
        self._saved, self._pause, self._paused_until = _CREDIT, _LEAST_PAUSE, 0.0

    def run(self, job: Hashable, alone: Callable[[], None], together: Callable[[], None]) -> None:
        """Call one of the two, which must give the same result."""
        (runs, least), start = self._alone.get(job, (-1, float("inf"))), self.clock()
        if runs < 0:  # a job that never comes again gets its threads, and the time to load the kernel does not count
            if len(self._alone) >= _MOST_JOBS:
                self._alone.clear()
            self._alone[job] = 0, least
            (alone if start < self._paused_until else together)()
            return
        if runs < _TRIALS or start < self._paused_until:
            alone()
            self._alone[job] = runs + 1, min(least, self.clock() - start)
            return
        together()
        end = self.clock()
        self._saved = min(self._saved + least - (end - start), _CREDIT)
        if self._saved < -_PATIENCE:
            self._saved, self._paused_until = 0.0, end + self._pause
            self._pause = min(3 * self._pause, _MOST_PAUSE)
        elif self._saved == _CREDIT and end > self._paused_until + self._pause:
            self._pause = _LEAST_PAUSE
