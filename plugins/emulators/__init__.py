"""The built-in emulator plugins."""
