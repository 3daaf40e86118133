"""A result, its files, TensorBoard logs, figures and the report."""
