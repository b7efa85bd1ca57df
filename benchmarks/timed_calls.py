"""A process that times public calls on request. It must run on the released code too.

A request is a line of JSON: the call, the file of its matrices, and its arguments. The answer is its seconds for each.
"""

import functools
import json
import pickle
import sys
import time
from pathlib import Path
from typing import Any

import lsketch


@functools.lru_cache(maxsize=2)
def _matrices(file: str) -> list[Any]:
    return pickle.loads(Path(file).read_bytes())


def _solver(call: str, rank: int, checkpoint: str = "", **options: Any) -> Any:
    if call == "svd":
        return functools.partial(lsketch.svd, rank=rank)
    if call == "Stream":
        return lsketch.Stream(rank=rank).svd
    return functools.partial(lsketch.load(checkpoint).svd, **options)


if __name__ == "__main__":
    for line in sys.stdin:
        call, file, arguments = json.loads(line)
        matrices, solve = _matrices(file), _solver(call, **arguments)
        if call == "model.svd":
            solve(matrices[0])
        time.sleep(0.05)  # the other process's idle threads spin for a while
        start = time.perf_counter()
        for A in matrices:
            solve(A)
        print((time.perf_counter() - start) / len(matrices), flush=True)
