"""From the successful runs to a fitted emulator, the paper's eta.

The other layers use `fitting.fit_emulator`, the interface in `fitted`, and the `basis` that maps series to outputs.
"""
