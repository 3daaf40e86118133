"""From validated keys and tables to the arrays of a study."""
