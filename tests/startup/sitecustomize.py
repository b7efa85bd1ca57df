"""Run by every Python that the tests start. Collecting garbage as often as usual would take a third of its time."""

import atexit
import gc

gc.set_threshold(200_000, 20, 100)
atexit.register(gc.freeze)
