# wandb sweep sweep.yaml, then the `wandb agent` line that it prints. Validation chooses; the test error only reports.
program: train.py
method: grid
metric:
  name: best_val_error
  goal: minimize
parameters:
  config:
    value: configs/friends_lra.yaml
  baselines:
    value: []
  model.learning_rate:
    values: [0.03, 0.1, 0.3]
  refinement.regroup_every:
    values: [null, 3]
  refinement.enabled:
    value: true
  guard:
    value: null
