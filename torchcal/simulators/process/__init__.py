"""What runs beside the simulator, once for each run. It must start quickly, so it imports the standard library only."""
