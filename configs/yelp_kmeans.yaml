# Term-document matrices of reviews, one per business. Get the Yelp open dataset from https://www.yelp.com/dataset
# and give its review file, or your own JSON lines or CSV, with --data.path.
task: kmeans
clusters: 20
baselines: [ivy19, classical]
trials: 1
seed: 0
data:
  kind: reviews
  path: null
  terms: 7000
  documents: 800
  groups: 325
model:
  rank: 20
  sketch_size: 40
  sides: left  # k-means uses only S
