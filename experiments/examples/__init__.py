"""Scripts that use torchcal as a user would."""
