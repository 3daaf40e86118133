"""The jobs that users start: calibrate, classify, compare and resume."""
