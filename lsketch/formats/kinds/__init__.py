"""One reader for each `data.kind`: its options, and how its files become named matrices."""
