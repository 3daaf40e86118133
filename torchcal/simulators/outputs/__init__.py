"""From what a run wrote or returned to the outputs that the study asks for."""
