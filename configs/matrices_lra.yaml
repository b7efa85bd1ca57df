# Your own matrices: a 3-D .npy, or a folder of .npy, .npz, .mtx, .pt, .mat or CSV files. Give it with --data.path.
task: lra
passes: 2
baselines: [ivy19, classical]
trials: 1
seed: 0
data:
  kind: matrices
  path: null
model:
  rank: 10
  sketch_size: 20
