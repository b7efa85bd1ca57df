# Only the default solver's sketch, in seconds: no greedy search, no refinement and no baselines.
baselines: []
data:
  path: null  # the bundled clip; the kind of other data follows from its suffix
model:
  rank: 20
  sides: left
search:
  method: pooled
  core: false
refinement:
  enabled: false
trainer:
  max_epochs: 1
