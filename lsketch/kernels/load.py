"""Noticing that a machine is too busy for a kernel's threads, which then lose more by waiting than they gain."""

import math
import time
from collections.abc import Callable, Hashable
from typing import NamedTuple

# In seconds:
_MOST_CREDIT = 0.008  # for earlier gains
_TOLERATED_LOSS = 0.004
_LEAST_PAUSE, _MOST_PAUSE = 0.05, 3.0

_TRIALS = 2  # calls on one thread that a job is compared with
_CALLS_BEFORE_TRIALS = 4  # so that a short task is not slowed by them
_MOST_JOBS = 512


class _Job(NamedTuple):
    calls: int = 0
    least_time_alone: float = math.inf


class LoadWatch:
    """Keeps account of the time that threads save. When they lose, it runs jobs on one thread for a growing while."""

    def __init__(self, clock: Callable[[], float] = time.perf_counter) -> None:
        self.clock = clock
        self._jobs: dict[Hashable, _Job] = {}
        self._saved = _MOST_CREDIT
        self._pause = _LEAST_PAUSE
        self._paused_until = 0.0

    def run(self, key: Hashable, job: Callable[[bool], float]) -> float:
        """Call the job, and tell it whether to use its threads. Its result must be the same either way."""
        if len(self._jobs) > _MOST_JOBS:
            self._jobs.clear()
        calls, time_alone = self._jobs.get(key, _Job())
        start = self.clock()
        if 0 <= calls - _CALLS_BEFORE_TRIALS < _TRIALS or start < self._paused_until:
            result = job(False)
            time_alone = min(time_alone, self.clock() - start)
        else:
            result = job(True)
            if time_alone < math.inf:
                self._account(time_alone - (self.clock() - start))
        self._jobs[key] = _Job(calls + 1, time_alone)
        return result

    def _account(self, saved: float) -> None:
        now = self.clock()
        self._saved = min(self._saved + saved, _MOST_CREDIT)
        if self._saved < -_TOLERATED_LOSS:
            self._saved = 0.0
            self._paused_until = now + self._pause
            self._pause = min(3 * self._pause, _MOST_PAUSE)
        elif self._saved == _MOST_CREDIT and now > self._paused_until + self._pause:
            self._pause = _LEAST_PAUSE


LOAD = LoadWatch()
