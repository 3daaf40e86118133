"""Which runs to make next, and when to stop. It knows nothing of processes."""
