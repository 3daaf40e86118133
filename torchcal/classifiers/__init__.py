"""The classifier plugin interface, its registry, admissibility and cross-validation."""
