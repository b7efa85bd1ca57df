"""Print the tables of docs/speed.md. Leave the machine otherwise idle."""

import torch

from benchmarks import first_call, offline, online, pca, regression, steps, stream, svd, write_back
from benchmarks.common import arguments, hardware

PARTS = {
    "online": online.run,
    "steps": steps.shares,
    "sketching": steps.sketching,
    "streams": stream.sequences,
    "regression": regression.run,
    "training_regression": regression.training,
    "types": svd.types,
    "single": svd.single,
    "text": svd.text,
    "batches": svd.batches,
    "pca": pca.movie,
    "pca_lengths": pca.lengths,
    "pca_bins": pca.learned_bins,
    "pca_tables": pca.tables,
    "pca_components": pca.components,
    "pca_on_disk": pca.on_disk,
    "first_calls": first_call.calls,
    "first_run": first_call.main_job,
    "completion": stream.completion,
    "write_back": write_back.run,
    "main_job": offline.main_job,
    "busy": offline.busy,
    "lazy": offline.lazy,
    "full_size": offline.full_size,
    "sparse": offline.sparse,
    "growth": offline.growth,
    "ranks": offline.ranks,
    "search": offline.search,
    "startup": offline.startup,
}

if __name__ == "__main__":
    options = arguments(__doc__, list(PARTS)).parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    print(f"{hardware()}, {torch.get_num_threads()} threads")
    for name in options.only:
        PARTS[name](options.data, options.out)
