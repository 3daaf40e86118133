"""The model and the bank, made from a store when they are first needed."""

import re
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import torch

from torchcal.calibration.model import Model
from torchcal.classifiers.admissibility import Bank
from torchcal.classifiers.interface import Classifier
from torchcal.classifiers.setup import Recipe
from torchcal.emulator.basis import Basis
from torchcal.errors import InputError
from torchcal.mcmc.store import Store
from torchcal.study import Column, Study


def choose_device(setting: str) -> torch.device:
    """The device that `sampler.device` names."""
    if not re.fullmatch(r"auto|cpu|cuda(:\d+)?", setting):
        raise InputError(f'"{setting}" is not a device. Use "auto", "cpu", "cuda", or a numbered one such as "cuda:1".')
    if setting == "cpu" or (setting == "auto" and not torch.cuda.is_available()):
        return torch.device("cpu")
    if not torch.cuda.is_available():
        reason = "this build of PyTorch has no CUDA support" if torch.version.cuda is None else "PyTorch finds no GPU"
        raise InputError(f'sampler.device = "{setting}", but CUDA is not available: {reason}. Set it to "cpu".')
    index = int(setting.partition(":")[2] or torch.cuda.current_device())
    if index >= torch.cuda.device_count():
        raise InputError(f'sampler.device = "{setting}", but there are only {torch.cuda.device_count()} CUDA devices.')
    return torch.device("cuda", index)


def stored_study(store: Store, objects: Mapping[str, Any] | None) -> Study:
    """The study as it was given, with any later changes by `resume`."""
    job = store.get("job")
    return Study.from_payload(job["study"], job["arrays"], objects)


def classifier_columns(study: Study) -> list[Column]:
    """The columns that the classifier sees."""
    return [*(study.inputs if study.settings.classifier.depends_on_x is True else ()), *study.parameters]


class Fitted:
    """`study` has its settings resolved."""

    def __init__(self, study: Study, store: Store) -> None:
        self.study, self.store = study, store

    @cached_property
    def model(self) -> Model:
        self.study.require_objects("emulator.", "discrepancy.", "parameters.")
        self.study.require_objects(*(f"hyperparameters.{part}." for part in ("emulator", "discrepancy", "noise")))
        entry = self.store.get("emulator")
        return Model(self.study, Basis(**entry["basis"]), entry["fitted"])

    @cached_property
    def classifier(self) -> Classifier:
        self.study.require_objects("classifier.", "hyperparameters.classifier.")
        recipe = Recipe.of(self.study, self.study.settings.classifier.depends_on_x is True, self.store.device)
        return recipe.build(self.store.get("classifier_fit"))

    def bank(self, name: str) -> Bank:
        entry, settings = self.store.get(name), self.study.settings.admissibility
        return Bank(
            self.classifier,
            entry["stored"],
            entry["seeds"],
            entry["x"],
            entry["weights"],
            settings.p_tol,
            settings.rule,
        )
