"""The built-in likelihoods, one to a file."""
