"""The likelihood plugins' interface, and each output's distribution of a measurement given its true value."""
