"""The ways in which a likelihood departs from the normal one, each a `Term` behind `calibration.likelihood`."""
