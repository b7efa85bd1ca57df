# Adjacency matrices of social circles. Get ego-Gplus from https://snap.stanford.edu/data/ego-Gplus.html and give
# the folder of .edges files with --data.path. The paper keeps 1052 nodes: --data.nodes 1052.
task: lra
passes: 2
baselines: [ivy19, classical]
trials: 1
seed: 0
data:
  kind: graphs
  path: null
  nodes: null
model:
  rank: 20
  sketch_size: 40
