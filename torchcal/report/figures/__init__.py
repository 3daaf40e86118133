"""The figures, one subject a file. Each function takes a result and returns a `canvas.Plate`."""
