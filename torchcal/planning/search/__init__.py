"""A trust-region search for the parameters that fit, which a campaign makes when its measurements are precise."""
