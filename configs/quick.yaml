# Only the default solver's sketch, in seconds: no greedy search, no refinement and no baselines.
baselines: []
data:
  kind: video
  path: null  # the bundled clip
  max_frames: 500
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
