"""What each "auto" becomes. A choice is a dotted key and a plain value."""

import json
from typing import Any

import numpy as np
import torch

from torchcal.classifiers.admissibility import slice_size
from torchcal.classifiers.interface import Classifier
from torchcal.classifiers.kinds import RESOLVED_OPTIONS, provides
from torchcal.classifiers.setup import SHARED_OPTIONS, Recipe
from torchcal.emulator.choices import resolve
from torchcal.emulator.fitting import find_plugin
from torchcal.errors import InputError
from torchcal.registry import CLASSIFIERS, EMULATORS, Registry, files
from torchcal.study import Choices, Setting, Study
from torchcal.study.objects import type_name
from torchcal.study.requirements import has_discrepancy
from torchcal.study.schema.settings import EMULATOR_SOURCES


def for_model(study: Study) -> Choices:
    """The choices for the emulator and the discrepancy."""
    return resolve(study) | {"discrepancy.enabled": has_discrepancy(study)}


def possible_dependence(study: Study, plugin: type[Classifier]) -> list[bool]:
    """The values of `depends_on_x` that are left to choose from: False (the paper's C1) before True (C2)."""
    setting = study.settings.classifier.depends_on_x
    if not study.parameters:
        options = [True]
    elif not study.inputs:
        options = [False]
    elif setting == "auto":
        options = [False, True]
    else:
        options = [bool(setting)]
    if plugin.deterministic:
        study.require_separable(options[-1])
        options = [option for option in options if not study.label_conflicts(option)]
    return options


def for_classifier(study: Study, depends_on_x: bool, device: torch.device) -> tuple[Choices, list[str]]:
    """The classifier's choices, and notes on the settings that have no effect."""
    settings = study.settings
    recipe = Recipe.of(study, depends_on_x, device)
    classifier = recipe.build()
    recipe.check_priors([f"length.{column.name}" for column in study.inputs])
    rule = classifier.rule if settings.admissibility.rule == "auto" else settings.admissibility.rule
    if rule == "mean" and not provides(classifier, "mean"):
        raise InputError(
            f'admissibility.rule: the classifier "{classifier.name}" has no rule "mean". Use "predictive".'
        )
    choices: Choices = {"classifier.depends_on_x": depends_on_x, "admissibility.rule": rule}
    if settings.classifier.name == "auto":
        choices["classifier.name"] = classifier.name
    resolved = [key for key in RESOLVED_OPTIONS if isinstance(classifier.options.get(key), str | int)]
    choices |= {f"classifier.{key}": classifier.options[key] for key in resolved}
    if settings.admissibility.slice == "auto":
        choices["admissibility.slice"] = slice_size(study) if depends_on_x else 1
    return choices, _classifier_notes(study, classifier, depends_on_x)


def _classifier_notes(study: Study, classifier: Classifier, depends_on_x: bool) -> list[str]:
    """Notes on the settings, priors and plugins that this classifier leaves unused."""
    settings = study.settings
    given = settings.classifier.model_fields_set
    notes = [
        f'The classifier "{classifier.name}" has no {key}, and ignores classifier.{key}.'
        for key in SHARED_OPTIONS
        if key in given and key not in classifier.defaults and getattr(settings.classifier, key) != "paper"
    ]
    on_kinds = study.failure_kinds().note
    if on_kinds:
        notes.append(on_kinds)
    if settings.classifier.name == "auto":
        notes += _loaded_and_unused(CLASSIFIERS)
    if not depends_on_x and (settings.admissibility.slice != "auto" or settings.admissibility.p_tol > 0):
        notes.append("The classifier does not depend on the inputs (C1), so the slice and p_tol have no effect.")
    if not depends_on_x:
        keys = [f"classifier.length.{column.name}" for column in study.inputs]
        notes += _unused_priors(
            [key for key in keys if key in study.hyperparameters], "the classifier ignores the inputs (C1)"
        )
    return notes


def _loaded_and_unused(registry: Registry) -> list[str]:
    """A note on the first plugin of this kind that a file brought, for a study that names none."""
    names = files.names_loaded(registry)
    return [f'A plugin is loaded, and not used. To use it, set {registry.key} = "{name}".' for name in names[:1]]


def _unused_by_emulator(study: Study) -> list[str]:
    """Notes on the keys that only the built-in emulator reads."""
    settings = study.settings.emulator
    if settings.source == "gp":
        return _loaded_and_unused(EMULATORS) if settings.name == "auto" else []
    used = {*EMULATOR_SOURCES, *(settings.model_extra or ())}
    notes = []
    if settings.source == "function":
        transformed = dict.fromkeys(o.group for o in study.outputs if o.transform in ("log", "asinh"))
        notes = [f"outputs.{name}.transform has no effect on emulator.function." for name in transformed]
    else:
        used |= {"basis", *find_plugin(study)[0].defaults}
    unused = sorted(settings.model_fields_set - used)
    return notes + [f'emulator.{key} has no effect: it is a setting of the emulator "gp".' for key in unused]


def _unused_priors(keys: list[str], reason: str) -> list[str]:
    """A note for each of these keys of [hyperparameters]."""
    return [f"hyperparameters.{key} has no effect: {reason}." for key in keys]


def without_effect(study: Study, kind: str) -> list[str]:
    """Notes on the replaced priors that this kind of job will not use."""

    def given(*prefixes: str) -> list[str]:
        return [key for key in study.hyperparameters if key.startswith(prefixes)]

    if kind != "calibrate":
        return _unused_priors(given("emulator.", "discrepancy.", "noise."), f"`{kind}` fits only the classifier")
    notes = _unused_by_emulator(study)
    if not for_model(study)["discrepancy.enabled"]:
        notes += _unused_priors(given("discrepancy."), "the discrepancy is off")
    if not np.isnan(study.field_noise).all(0).any():
        notes += _unused_priors(given("noise."), "every output's noise is known")
    if study.success.all() or study.settings.sampler.coupling == "none":
        notes += _unused_priors(given("classifier."), "no classifier is fitted")
    return notes


def _is_auto(value: Any) -> bool:
    """A setting may be an array or a user's object, which must not be compared with a string."""
    return isinstance(value, str) and value == "auto"


def announcement(given: Study, chosen: Choices) -> list[str]:
    """Lines that say what became of those `chosen` keys that the user left on "auto"."""
    lines = []
    for name, section in given.settings:
        open_keys = [key for key, value in section if _is_auto(value)]
        became = {key: chosen.get(f"{name}.{key}", "auto") for key in open_keys}
        if chosen.get(f"{name}.approximation") == "exact":
            became.pop("rank", None)
        pairs = [f"{key} = {json.dumps(value)}" for key, value in became.items() if value != "auto"]
        if pairs:
            lines.append(f'"auto" in [{name}]: {", ".join(pairs)}')
    return lines


def automatic(given: Study, became: Choices) -> Choices:
    """The settings that the user left on "auto", and what they became."""
    values = {f"{name}.{key}": value for name, section in given.settings for key, value in section}
    return {key: became[key] for key, value in values.items() if _is_auto(value) and key in became}


def as_settings(study: Study, became: Choices) -> dict[str, dict[str, Setting]]:
    """Every key for the summary, with what "auto" `became`, and the user's objects by name."""
    sections = {name: dict(section) for name, section in study.settings}
    for dotted, value in became.items():
        section, key = dotted.split(".", 1)
        sections[section][key] = value

    def plain(value: Any) -> Setting:
        return value if value is None or isinstance(value, str | int | float) else type_name(value)

    return {name: {key: plain(value) for key, value in section.items()} for name, section in sections.items()}
