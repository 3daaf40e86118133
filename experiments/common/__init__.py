"""Studies with a known truth, and measuring tools, that several experiments share."""
