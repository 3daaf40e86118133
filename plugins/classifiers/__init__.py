"""The built-in classifiers, one to a file. `latent` holds what they share."""
