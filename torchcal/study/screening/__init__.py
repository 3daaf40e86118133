"""Faults of the runs that show without any sampling. A study warns of them, and the checks report them."""
