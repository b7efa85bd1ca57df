# The paper's spiked covariance model: a few heavy rows among light ones, taken in the order of its Theorem 3.1.
task: lra
passes: 2
baselines: [ivy19, classical]
trials: 1
seed: 0
data:
  kind: spiked
model:
  rank: 10
  sketch_size: 20
search:
  order: norm
