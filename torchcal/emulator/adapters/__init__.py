"""The short ways to bring an emulator: a GPyTorch model that torchcal trains, or a function that is ready."""
