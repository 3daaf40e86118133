"""What is computed from a finished posterior: residuals for the checks, the matrix B, sensitivity and the next runs."""
