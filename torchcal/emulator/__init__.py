"""From the successful runs to a fitted emulator (the paper's eta): exact or sparse, on outputs or a basis."""
