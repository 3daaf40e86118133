"""The measurements and target ranges, their errors, and their likelihood given the emulator's moments."""
