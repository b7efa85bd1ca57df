# The paper's Zipfian model: orthogonal rows whose norms fall off, taken in the order of its Theorem 3.1.
task: lra
passes: 2
baselines: [ivy19, classical]
trials: 1
seed: 0
data:
  kind: zipf
model:
  rank: 10
  sketch_size: 20
search:
  order: norm
