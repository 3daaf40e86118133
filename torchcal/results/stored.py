"""The stored form of a result: the entries of state/ that every later release must go on reading.

An entry's keys are the fields of its record. Other entries are checkpoints, which only `resume` needs. A job is
recorded before torch is imported, so the readers of the fitted parts import what they need themselves.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from torchcal.errors import InputError
from torchcal.mcmc.store import Store
from torchcal.results import plugins
from torchcal.study import Study

if TYPE_CHECKING:
    from torchcal.calibration.terms.sites import Sites
    from torchcal.classifiers.admissibility import Bank
    from torchcal.classifiers.interface import Classifier
    from torchcal.emulator.fitted import FittedEmulator
    from torchcal.results.campaign import Campaign
    from torchcal.results.outcome import Outcome

FORMAT = 2
_READABLE = (1, 2)  # format 1 has no checks, and its study had other defaults
JOB = "job"
OUTCOME = "outcome"
EMULATOR = "emulator"
SITES = "sites"
CLASSIFIER_FIT = "classifier_fit"
_CAMPAIGN = "campaign"
_SEAL = "exported"


@dataclass(frozen=True)
class JobRecord:
    """What was asked for. `revision` counts the times that its goal was extended."""

    format: int
    kind: str
    revision: int
    study: dict[str, Any]
    arrays: dict[str, np.ndarray]

    def open(self, objects: Mapping[str, Any] | None) -> Study:
        """The study as it was given, with any later changes by `resume`."""
        return Study.from_payload(self.study, self.arrays, objects)


@dataclass(frozen=True)
class _Seal:
    revision: int
    entries: list[str]


def format_of(store: Store) -> object:
    return store.get(JOB)["format"]


def require_format(folder: Path, found: object) -> None:
    if found not in _READABLE:
        raise InputError(
            f"{folder} holds a result of format {found}, and this torchcal reads up to format {FORMAT}. Upgrade "
            "torchcal."
        )


def write_job(store: Store, kind: str, study: Study, revision: int, campaign: "Campaign | None" = None) -> None:
    store.put(JOB, JobRecord(FORMAT, kind, revision, *study.to_payload()))
    plugins.record_origins(store, kind, study)
    if campaign is not None:
        store.put(_CAMPAIGN, campaign)


def read_campaign(store: Store) -> "Campaign | None":
    """The campaign that made the job's runs, if one did."""
    if _CAMPAIGN not in store:
        return None
    from torchcal.results.campaign import Campaign

    return store.read(_CAMPAIGN, Campaign)


def read_job(store: Store) -> JobRecord:
    return store.read(JOB, JobRecord)


def write_outcome(store: Store, outcome: "Outcome") -> None:
    """Also remove the banks that were outgrown, but for the one that an earlier outcome rests on."""
    needed = {outcome.bank, read_outcome(store).bank if OUTCOME in store else None}
    for name in store.names():
        if name.startswith("bank.") and name not in needed:
            store.remove(name)
    store.put(OUTCOME, outcome)


def read_outcome(store: Store) -> "Outcome":
    from torchcal.results.outcome import Outcome

    return store.read(OUTCOME, Outcome)


def read_emulator(store: Store, study: Study) -> "FittedEmulator":
    """Here and below, the study's settings must be resolved."""
    from torchcal.emulator.fitting import restore_emulator

    return restore_emulator(study, store.device, lambda kind: store.read(EMULATOR, kind))


def read_sites(store: Store) -> "Sites | None":
    """The normal approximations of a likelihood that has no closed form, if the job has one."""
    from torchcal.calibration.terms.sites import Sites

    return store.read(SITES, Sites) if SITES in store else None


def read_classifier(store: Store, study: Study) -> "Classifier":
    from torchcal.classifiers.setup import Recipe

    recipe = Recipe.of(study, study.settings.classifier.depends_on_x is True, store.device)
    return recipe.build(store.get(CLASSIFIER_FIT))


def read_bank(store: Store, name: str, study: Study, classifier: "Classifier") -> "Bank":
    from torchcal.classifiers.admissibility import Bank, Realisations

    drawn = store.read(name, Realisations)
    settings = study.settings.admissibility
    return Bank(classifier, drawn.stored, drawn.seeds, drawn.x, drawn.weights, settings.p_tol, settings.rule)


def seal(store: Store, revision: int) -> None:
    """Record that this revision of the job is written out, and which checkpoints it rests on."""
    store.put(_SEAL, _Seal(revision, store.names()))


def is_sealed(store: Store) -> bool:
    if _SEAL not in store:
        return False
    sealed = store.read(_SEAL, _Seal)
    return sealed.revision == read_job(store).revision and all(name in store for name in sealed.entries)
