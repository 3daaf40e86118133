"""The [hyperparameters] section: priors that replace the paper's, in scaled units."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from torchcal.errors import InputError
from torchcal.study.columns import Prior
from torchcal.study.priors import build_prior
from torchcal.study.schema.entries import PriorEntry, is_distribution, parse_entry
from torchcal.study.schema.validation import as_number
from torchcal.wording import quote, suggest

_POSITIVE = ("emulator.sd", "emulator.nugget", "discrepancy.sd", "noise.sd", "classifier.sd")


def build_hyperparameters(
    given: Any, inputs: Sequence[str], parameters: Sequence[str], has_positions: bool
) -> dict[str, Prior]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError(f'hyperparameters: {quote(given)} is not allowed.\nMap names such as "noise.sd" to priors.')
    lengths = {
        "emulator": [*inputs, *parameters],
        "discrepancy": [*inputs, *["position"] * has_positions],
        "classifier": [*inputs, *parameters],
    }
    positive = list(_POSITIVE)
    for model, names in lengths.items():
        positive += [f"{model}.length", *(f"{model}.length.{name}" for name in names)]

    priors = {}
    for name, value in _flatten(given, ""):
        key = f"hyperparameters.{name}"
        plugins_own = name.startswith("classifier.") and not name.startswith("classifier.length.")
        if name not in positive and not plugins_own:
            raise InputError(f"{key} is an unknown key.\n{suggest(name, [*positive, 'classifier.mean'])}")
        entry = _entry(value, key)
        prior = build_prior(entry, key)
        if name in positive:
            if prior.kind == "normal" and entry.bounds is None:
                prior = replace(prior, low=0.0)
            if prior.low < 0 or (prior.high == 0 and name != "emulator.nugget"):
                raise InputError(f"{key} must be above 0, and its prior is {prior}.\nGive it only positive values.")
        priors[name] = prior
    return priors


def build_noise_priors(given: Mapping[str, Any], output: str) -> dict[str, Prior]:
    """The priors of a likelihood's own parameters, in native units, from an output's `noise_parameters`."""
    keys = {name: f"outputs.{output}.noise_parameters.{name}" for name in given}
    return {name: build_prior(_entry(value, keys[name]), keys[name]) for name, value in given.items()}


def _entry(value: Any, key: str) -> PriorEntry:
    """A bare number fixes the value."""
    return parse_entry(PriorEntry, value if math.isnan(as_number(value)) else {"fixed": value}, key)


def _flatten(given: Mapping[Any, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    """Dotted names and their entries, from TOML's nested tables or from keys that are dotted already."""
    for key, value in given.items():
        name = f"{prefix}{key}"
        if not isinstance(value, Mapping):
            yield name, value
        elif "." not in name:
            yield from _flatten(value, f"{name}.")
        else:
            inner = {
                part: item
                for part, item in value.items()
                if isinstance(item, Mapping)
                or (is_distribution(item) and part != "prior")
                or (name.endswith(".length") and part not in PriorEntry.model_fields)
            }
            if len(inner) < len(value) or not inner:
                yield name, {part: item for part, item in value.items() if part not in inner}
            yield from _flatten(inner, f"{name}.")
