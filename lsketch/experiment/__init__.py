"""The comparison that a run makes: the methods, their sketches and results, and logging them to W&B."""
