"""A process that times public calls on request, for `regression`. It must run on the released code too."""

import sys
import time

import numpy as np

import lsketch

if __name__ == "__main__":
    stored = np.load(sys.argv[1])
    frames = {"uint8": list(stored), "float32": [np.float32(frame) for frame in stored]}
    model = lsketch.load(sys.argv[2])
    for request in sys.stdin:
        call, kind = request.split()
        start = time.perf_counter()
        solve = model.svd if call == "model.svd" else lsketch.Stream(rank=model.rank).svd
        for frame in frames[kind]:
            solve(frame)
        print((time.perf_counter() - start) / len(stored), flush=True)
