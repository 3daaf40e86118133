"""The built-in acquisition rules, one to a file."""
