"""What `init` can tell from the tables alone: their shape, the status, and each column's role."""
