"""Whether the samplers, checks, campaigns and classifiers give the right answers."""
