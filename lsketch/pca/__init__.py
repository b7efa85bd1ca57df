"""`PCA`: the modes of a whole movie, field or table. `estimator` is the class, and the rest knows no scikit-learn."""
