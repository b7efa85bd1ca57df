# Bands of hyperspectral images. A null path means the bundled part of Indian Pines. Give an ENVI, .mat, .npy,
# .npz or TIFF cube, or a folder of them, with --data.path.
task: lra
passes: 2
baselines: [ivy19, classical]
trials: 1
seed: 0
data:
  kind: hyper
  path: null
model:
  rank: 10
  sketch_size: 20
