"""Finds the plugins of each kind: installed, in files, or given as classes. Importing this does not import torch."""

from torchcal.registry.kinds import ACQUISITIONS, CLASSIFIERS, EMULATORS, KINDS, LIKELIHOODS, Registry, blame

__all__ = ["ACQUISITIONS", "CLASSIFIERS", "EMULATORS", "KINDS", "LIKELIHOODS", "Registry", "blame"]
