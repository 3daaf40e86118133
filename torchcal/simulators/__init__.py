"""Starting a run of a simulator, reading what it gave, and keeping the record. No statistics, and no torch."""
