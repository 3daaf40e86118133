"""Readers of a result: the report, its figures, the exported files and TensorBoard."""
