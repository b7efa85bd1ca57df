"""Measuring a sketch: metrics, the results record and the report."""
