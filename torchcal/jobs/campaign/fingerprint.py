"""What a campaign's runs depend on, and how that has changed."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from torchcal.simulators.functions import digest_of
from torchcal.simulators.ledger import Fingerprint
from torchcal.simulators.simulator import Simulator
from torchcal.study import Study
from torchcal.study.objects import tensors_of
from torchcal.study.schema.validation import given_keys
from torchcal.tables import RawTable

_DIGEST = "#"
_OF_MACHINE = ("sampler.workers", "sampler.device", "sampler.max_memory_gb")


def digest(*parts: Any) -> str:
    def plain(item: Any) -> Any:
        if isinstance(item, RawTable):
            return [item.headers, item.columns]
        return item.tolist() if isinstance(item, np.ndarray | np.generic) else repr(item)

    return _DIGEST + hashlib.sha256(json.dumps(parts, default=plain, sort_keys=True).encode()).hexdigest()[:16]


def _object(value: Any) -> str:
    if isinstance(value, str | int | float | list | dict):
        return json.dumps(value, default=repr)
    code = digest_of(value) if hasattr(value, "__code__") else getattr(value, "__qualname__", type(value).__qualname__)
    return digest(code, tensors_of(value))


def of_simulator(simulator: Simulator, study: Study) -> Fingerprint:
    columns = {
        "the inputs": ", ".join(sorted(column.name for column in study.inputs)),
        "the parameters": ", ".join(sorted(column.name for column in study.parameters)),
        "the outputs": ", ".join(sorted(" along ".join([e.name, *e.along]) for e in simulator.expected.entries)),
        **{f"the fixed value of {name}": str(value) for name, value in study.constants.items()},
    }
    meaning = {
        key: text if key.startswith("simulator.") else _DIGEST + text for key, text in simulator.fingerprint().items()
    }
    timeout = simulator.settings.timeout
    return Fingerprint(columns, meaning, {"simulator.timeout": f"{timeout:g} s"} if timeout else {})


def of_study(simulator: Simulator, study: Study) -> Fingerprint:
    own = of_simulator(simulator, study)
    recipe = study.recipe
    meaning = dict(own.meaning)
    settings = dict(own.settings)
    for column in study.inputs:
        meaning[f"the range of {column.name}"] = str(list(column.levels or map(float, column.bounds)))
    for column in study.parameters:
        meaning[f"the prior of {column.name}"] = str(column.prior)
        if column.prior and (joint := column.prior.joint):
            numbers = joint.mean, joint.covariance, joint.concentration, column.prior.low, column.prior.high
            meaning[f"the joint prior of {column.name}"] = digest(numbers)
    for name, entry in recipe.outputs.items():
        meaning |= {
            f"outputs.{name}.{key}": json.dumps(value, default=_object) for key, value in given_keys(entry).items()
        }
    tables = {"the measurements": recipe.field, "field.noise_covariance": recipe.covariance}
    meaning |= {name: digest(table) for name, table in tables.items() if table is not None}
    if study.has_runs:
        meaning["the earlier runs"] = digest(recipe.runs.table, recipe.runs.passed)
    if recipe.runs.reasons is not None:
        settings["runs.reason"] = digest(recipe.runs.reasons)
    if recipe.max_missing:
        meaning["runs.max_missing"] = str(recipe.max_missing)
    settings |= {f"hyperparameters.{name}": str(prior) for name, prior in study.hyperparameters.items()}
    for section, values in study.settings.given().items():
        settings |= {f"{section}.{key}": _object(value) for key, value in values.items()}
    if study.model != "auto":
        settings["model"] = study.model
    for name, value in study.user_objects().items():
        if name.startswith(("outputs.", "campaign.")):  # the first are above, and the second only choose runs
            continue
        (meaning if name.startswith(("weight", "parameters.")) else settings)[name] = _object(value)
    return Fingerprint(own.columns, meaning, {key: text for key, text in settings.items() if key not in _OF_MACHINE})


def differences(before: Mapping[str, str], now: Mapping[str, str]) -> list[str]:
    """Each thing that differs, with its old and new value where those are short."""
    found = []
    for name in {**before, **now}:
        old = before.get(name)
        new = now.get(name)
        if old != new:
            texts = [text or "not given" for text in (old, new)]
            short = not any(text.startswith(_DIGEST) or len(text) > 60 for text in texts)
            found.append(f"{name} (was {texts[0]}, is {texts[1]})" if short else name)
    return found
