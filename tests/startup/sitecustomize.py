"""Run by every Python that the tests start. Collecting garbage as often as usual would take a third of its time,
and each Trainer would search the installed packages for callbacks again.
"""

import atexit
import functools
import gc
import importlib.metadata

gc.set_threshold(200_000, 20, 100)
atexit.register(gc.freeze)
importlib.metadata.entry_points = functools.cache(importlib.metadata.entry_points)
