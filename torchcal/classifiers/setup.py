"""From a study to a classifier that is ready to sample."""

import difflib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcal import host, randomness
from torchcal.classifiers import registry
from torchcal.classifiers.interface import Classifier, Runs, check_state
from torchcal.classifiers.kinds import ByKind
from torchcal.errors import InputError, TorchcalError, is_out_of_memory
from torchcal.mcmc.types import State
from torchcal.study import Column, Prior, Study
from torchcal.study.schema.settings import ClassifierSettings

SHARED_OPTIONS = ("kernel", "basis", "approximation", "rank", "lengths", "warp")
"""The keys of [classifier] that the study itself validates. A plugin gets those that are among its `defaults`."""


@contextmanager
def blame(plugin: str) -> Iterator[None]:
    """Name the plugin in any error that its code raises."""
    try:
        yield
    except Exception as error:
        if isinstance(error, TorchcalError) or is_out_of_memory(error):
            raise
        raise InputError(
            f'The classifier "{plugin}" raised {type(error).__name__}: {error}. '
            "Check the plugin with torchcal.testing, or choose another."
        ) from error


def classifier_columns(study: Study) -> list[Column]:
    """The columns that the classifier of a study with resolved settings sees."""
    return [*(study.inputs if study.settings.classifier.depends_on_x is True else ()), *study.parameters]


def _shared_options(settings: ClassifierSettings) -> dict[str, Any]:
    """Those that the study or its `model` has set. For the others, each plugin has defaults of its own."""
    fields = type(settings).model_fields
    return {
        key: getattr(settings, key)
        for key in SHARED_OPTIONS
        if key in settings.model_fields_set or getattr(settings, key) != fields[key].default
    }


@dataclass(frozen=True)
class Recipe:
    """Everything needed to make a classifier, for all the runs or for a fold.

    Attributes:
        options, priors: the plugin's arguments. The priors' names have no "classifier." before them.
        kinds: for each kind of failure, a mask of the runs that failed in that way, if there are several kinds.
    """

    plugin: type[Classifier]
    runs: Runs
    options: dict[str, Any]
    priors: dict[str, Prior]
    kinds: dict[str, Tensor] = field(default_factory=dict)

    @classmethod
    def of(cls, study: Study, depends_on_x: bool, device: torch.device, name: Any = None) -> "Recipe":
        """The study's classifier; or the plugin `name`, with those of the study's options that it knows."""
        settings = study.settings.classifier
        plugin = registry.find(study.classifier if name is None else name)
        extra = settings.model_extra or {}
        for key in extra:
            if name is None and key not in plugin.defaults:
                known = ", ".join(plugin.defaults) or "none"
                raise InputError(f'classifier.{key}: "{plugin.name}" has no such option. Its options: {known}.')
        given = _shared_options(settings) | extra
        columns = [*(study.inputs if depends_on_x else ()), *study.parameters]
        points = np.hstack([study.run_x, study.run_t]) if depends_on_x else study.run_t
        runs = Runs(
            host.to_tensor(points, device),
            host.to_tensor(study.success, device, np.bool_),
            tuple(column.name for column in columns),
            tuple(column.width for column in columns),
        )
        priors = {
            key.removeprefix("classifier."): prior
            for key, prior in study.hyperparameters.items()
            if key.startswith("classifier.")
        }
        found = study.failure_kinds()
        kinds = {kind: host.to_tensor(found.codes == i, device, np.bool_) for i, kind in enumerate(found.names)}
        options = {key: value for key, value in given.items() if key in plugin.defaults}
        return cls(plugin, runs, options, priors, kinds)

    def subset(self, rows: Tensor) -> "Recipe":
        """The same for some of the runs, without any kind of failure that they lack."""
        runs = replace(self.runs, points=self.runs.points[rows], success=self.runs.success[rows])
        kinds = {kind: failed[rows] for kind, failed in self.kinds.items() if failed[rows].any()}
        return replace(self, runs=runs, kinds=kinds)

    def build(self, fitted: State | None = None) -> Classifier:
        """The classifier, given what its `fit` returned if that has been run."""
        with blame(self.plugin.name):
            if len(self.kinds) > 1:
                rows = {kind: (failed | self.runs.success).nonzero()[:, 0] for kind, failed in self.kinds.items()}
                classifier: Classifier = ByKind(self.plugin, self.runs, self.options, self.priors, rows)
            else:
                classifier = self.plugin(self.runs, self.options, self.priors)
        classifier.fitted = fitted or {}
        return classifier

    def fit(self, seed: int) -> State:
        """What the classifier's `fit` returns."""
        generator = randomness.stream(self.runs.points.device, seed)
        with blame(self.plugin.name), torch.no_grad():
            return check_state(self.plugin.name, "fit", self.build().fit(generator))

    def check_priors(self, spare: list[str]) -> None:
        """Refuse a prior that the plugin would not use. `spare` names are let through."""
        known = self.build().hyperparameters()
        for key in self.priors:
            if key not in spare and not any(name == key or name.startswith(f"{key}.") for name in known):
                near = difflib.get_close_matches(key, known, 1)
                raise InputError(
                    f'hyperparameters.classifier.{key}: "{self.plugin.name}" has no such hyperparameter. '
                    + (f"Did you mean classifier.{near[0]}?" if near else "Remove it, or choose another classifier.")
                )
