"""Datasets: one reader per file format, one DataModule per kind of dataset."""
