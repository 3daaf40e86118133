"""Whether an answer can be trusted: one check a file, each with one verdict."""
