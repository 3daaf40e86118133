"""What the failures mean: the matrix B, sensitivity and the next runs."""
