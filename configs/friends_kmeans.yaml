# Frames of a video. The paper's scene from Friends cannot be shipped, so a null path means the bundled Big Buck
# Bunny clip at 640x360. Give your own video, or a folder of videos or images, with --data.path.
task: kmeans
clusters: 20
baselines: [ivy19, classical]
trials: 1
seed: 0
data:
  kind: video
  path: null
  max_frames: 500
  split: random  # as in the paper; ordered trains on the past and tests on the future
model:
  rank: 20
  sketch_size: 40
  sides: left  # k-means uses only S
