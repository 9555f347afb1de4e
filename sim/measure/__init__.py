"""Measures a model's error: on a sample, on every input, or across widths."""
