"""The measurements, the discrepancy and normal noise, and their likelihood in closed form given the emulator."""
