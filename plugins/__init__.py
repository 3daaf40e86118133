"""The built-in classifiers. They reach torchcal only through `torchcal.plugin`, as any plugin does."""
