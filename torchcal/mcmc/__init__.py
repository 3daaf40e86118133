"""Moves, adaptation, chains, checkpoints and diagnostics. Nothing here knows about calibration."""
