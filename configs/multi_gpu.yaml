# The paper's full size on every GPU of one or more machines; docs/scaling.md has torchrun and SLURM examples.
# Give a 1920x1080 video with --data.path; a null path scales up the bundled Big Buck Bunny clip.
task: lra
passes: 2
baselines: [ivy19, classical]
data:
  kind: video
  path: null
  width: 1920
  height: 1080
  max_frames: 500
model:
  rank: 30
  sketch_size: 60
  batch_size: 8  # over all GPUs together
trainer:
  accelerator: cuda
  devices: auto
  num_nodes: auto
