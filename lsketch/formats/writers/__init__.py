"""Writing matrices back as one array in the axes of the input that they came from."""
