"""The latent normal machinery that the built-in classifiers share."""
