# Your own matrices: a .npy, .npz, .mtx, .pt, .mat, CSV, HDF5, NetCDF, Zarr, NIfTI or TIFF file, or a folder of them.
# Give it with --data.path.
task: lra
passes: 2
baselines: [ivy19, classical]
trials: 1
seed: 0
data:
  kind: matrices
  path: null
  split: ordered  # tests on the last matrices; random is the paper's split
model:
  rank: 10
  sketch_size: 20
