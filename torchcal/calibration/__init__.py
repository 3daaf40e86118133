"""The Kennedy-O'Hagan model, its samplers, the couplings and prediction."""
