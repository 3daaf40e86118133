"""A study as plain JSON and arrays. This is a stored format: later releases must go on reading it."""

import copy
import json
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from torchcal.errors import InputError
from torchcal.study.columns import Column, JointPrior, Output, Prior
from torchcal.study.data import StudyData
from torchcal.study.objects import format_of, in_format, restored, tensors_of, type_name
from torchcal.study.probes import Probe, take_probe
from torchcal.study.schema.missing import MissingObject
from torchcal.study.schema.settings import build_settings
from torchcal.study.schema.simulator import parse_campaign, parse_simulator
from torchcal.study.schema.validation import given_keys
from torchcal.study.stored_recipe import dump_recipe, load_recipe, recover_recipe
from torchcal.wording import quote, suggest

FORMAT = 2
# The settings whose default has changed since format 1. A study of that format that did not give one keeps this value.
FORMAT_1_DEFAULTS: dict[str, str] = {
    "sampler.coupling": "marginal",
    "emulator.mean": "constant",
    "emulator.lengths": "paper",
    "emulator.far_runs": "full",
    "emulator.intervals": "paper",
    "discrepancy.priors": "paper",
    "classifier.name": "clipped_gp",
    "classifier.lengths": "paper",
}
_ARRAYS = ("run_x", "run_t", "run_y", "success", "run_rows", "field_rows", "field_x", "field_y", "field_noise")
_OPTIONAL_ARRAYS = ("noise_covariance", "slice_x", "slice_weights", "field_cells")
_PLAIN = ("title", "runs_name", "field_name", "noise_columns", "warnings", "notes", "constants", "tallies")
_PRIOR_NUMBERS = ("low", "high", "mean", "sd", "alpha", "beta", "value")


def named_objects(data: StudyData) -> dict[str, Any]:
    """Everything in the study that JSON cannot hold, stand-ins included, by the name it is stored under."""
    priors = {f"parameters.{column.name}": column.prior for column in data.parameters}
    priors |= {f"hyperparameters.{name}": prior for name, prior in data.hyperparameters.items()}
    objects = {name: prior.distribution for name, prior in priors.items() if prior and prior.kind == "object"}
    joints = [prior.joint for prior in priors.values() if prior and prior.joint and prior.joint.kind == "object"]
    objects |= {f"parameters.{joint.name}": joint.distribution for joint in joints}
    for section, values in data.settings.given().items():
        objects |= {f"{section}.{key}": value for key, value in values.items() if not _is_json(value)}
    for name, entry in data.recipe.outputs.items():
        likelihood = {f"noise_parameters.{key}": prior for key, prior in (entry.noise_parameters or {}).items()}
        likelihood["noise"] = entry.noise
        objects |= {f"outputs.{name}.{key}": value for key, value in likelihood.items() if not _is_json(value)}
    if not _is_json(data.campaign.acquisition):
        objects["campaign.acquisition"] = data.campaign.acquisition
    return objects if data.weight is None else objects | {"weight": data.weight}


def to_payload(data: StudyData) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    objects = named_objects(data)
    recipe, recipe_arrays = dump_recipe(data.recipe, objects)
    simulator = {key: list(v) if isinstance(v, tuple) else v for key, v in given_keys(data.simulator).items()}
    meta = {
        "format": FORMAT,
        "inputs": [_dump_column(column) for column in data.inputs],
        "parameters": [_dump_column(column) for column in data.parameters],
        "outputs": [_dump_output(output) for output in data.outputs],
        "hyperparameters": {name: _dump_prior(prior) for name, prior in data.hyperparameters.items()},
        "settings": {
            section: {key: value for key, value in values.items() if f"{section}.{key}" not in objects}
            for section, values in data.settings.given().items()
        },
        "objects": {name: type_name(value) for name, value in objects.items()},
        "object_formats": {name: format_of(value) for name, value in objects.items()},
        "recipe": recipe,
        # A simulator given as a Python object is left out: no reader of a result may need it.
        "simulator": simulator if simulator and _is_json(simulator) else None,
        "campaign": {key: v for key, v in given_keys(data.campaign).items() if f"campaign.{key}" not in objects},
        "model": data.model,
        **{name: getattr(data, name) for name in _PLAIN},
    }
    arrays = {name: getattr(data, name) for name in _ARRAYS + _OPTIONAL_ARRAYS} | recipe_arrays
    for i, (name, value) in enumerate(objects.items()):
        if probe := take_probe(name, value, data.parameters):
            arrays |= {f"probe_{i}.points": probe.points, f"probe_{i}.values": probe.values}
        arrays |= {f"object_{i}.{key}": array for key, array in tensors_of(value).items()}
    return copy.deepcopy(meta), {name: array.copy() for name, array in arrays.items() if array is not None}


def from_payload(meta: Mapping[str, Any], arrays: Mapping[str, np.ndarray], given: Mapping[str, Any]) -> StudyData:
    if meta.get("format") not in range(1, FORMAT + 1):
        raise InputError(
            f"The saved study has format {meta.get('format')}, and this release reads formats up to {FORMAT}.\n"
            "Upgrade torchcal."
        )
    for name in given:
        if name not in meta.get("objects", {}):
            hint = suggest(name, meta.get("objects", {}), "stored objects")
            raise InputError(f"objects: the saved study has no object named {quote(name)}.\n{hint}")
    try:
        return _load(copy.deepcopy(dict(meta)), arrays, given)
    except (KeyError, TypeError) as error:
        raise InputError(f"The saved study is damaged ({error!r}).\nRestore the folder, or run it again.") from None


def _load(meta: dict[str, Any], arrays: Mapping[str, np.ndarray], given: Mapping[str, Any]) -> StudyData:
    if meta["format"] == 1:
        _upgrade(meta)
        arrays = {**arrays, "field_rows": np.arange(1, len(arrays["field_y"]) + 1)}
    objects = {}
    parameters = [_load_column(column, {}) for column in meta["parameters"]]
    for i, (name, kind) in enumerate(meta["objects"].items()):
        saved = {key.partition(".")[2]: array for key, array in arrays.items() if key.startswith(f"object_{i}.")}
        probe = (
            Probe(arrays[f"probe_{i}.points"], arrays[f"probe_{i}.values"]) if f"probe_{i}.points" in arrays else None
        )
        own = (
            restored(name, given[name], kind, saved, probe, parameters) if name in given else MissingObject(name, kind)
        )
        objects[name] = in_format(own, meta["object_formats"][name])
    for name, value in objects.items():
        section, _, key = name.partition(".")
        if section in meta["settings"]:
            meta["settings"][section][key] = value
        elif section == "campaign":
            meta["campaign"][key] = value
    model = meta.get("model", "auto")
    stored: dict[str, Any] = {name: meta[name] for name in _PLAIN}
    stored |= {name: np.array(arrays[name]) for name in _ARRAYS}
    stored |= {name: np.array(arrays[name]) if name in arrays else None for name in _OPTIONAL_ARRAYS}
    stored |= {
        "inputs": tuple(_load_column(column, objects) for column in meta["inputs"]),
        "parameters": tuple(_load_column(column, objects) for column in meta["parameters"]),
        "outputs": tuple(_load_output(output) for output in meta["outputs"]),
    }
    return StudyData(
        recipe=load_recipe(meta["recipe"], arrays, objects) if meta["format"] > 1 else recover_recipe(**stored),
        simulator=parse_simulator(meta["simulator"]),
        campaign=parse_campaign(meta["campaign"]),
        hyperparameters={
            name: _load_prior(prior, objects.get(f"hyperparameters.{name}"))
            for name, prior in meta["hyperparameters"].items()
        },
        weight=objects.get("weight"),
        settings=build_settings(meta["settings"], model),
        model=model,
        **stored,
    )


def _upgrade(meta: dict[str, Any]) -> None:
    """Fill in what format 1 lacks, so that the study behaves as it did. `Output`'s own defaults are the old ones."""
    for dotted, value in FORMAT_1_DEFAULTS.items():
        section, _, key = dotted.partition(".")
        meta["settings"][section].setdefault(key, value)
    varied = {entry["name"] for entry in meta["inputs"] + meta["parameters"] + meta["outputs"]}
    constants = {name: column["min"] for name, column in meta["tallies"]["columns"].items() if name not in varied}
    meta |= {
        "title": None,
        "field_name": "the field",
        "notes": [],
        "constants": constants,
        "simulator": None,
        "campaign": {},
    }
    meta["object_formats"] = dict.fromkeys(meta["objects"], 1)
    meta["tallies"] |= {"lost": 0, "set_aside": 0}


def _is_json(value: Any) -> bool:
    """Whether JSON gives the value back unchanged."""
    if type(value) is list:
        return all(map(_is_json, value))
    if type(value) is dict:
        return all(type(key) is str and _is_json(item) for key, item in value.items())
    return value is None or isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value))


def _dump_prior(prior: Prior) -> dict[str, object]:
    """Unused numbers are left out, and infinite ones are the text "inf" or "-inf"."""
    numbers = {name: float(getattr(prior, name)) for name in _PRIOR_NUMBERS}
    used = {name: str(v) if math.isinf(v) else v for name, v in numbers.items() if not math.isnan(v)}
    discrete = {"integer": prior.integer, "numbers": list(prior.numbers), "names": list(prior.names)}
    joint = prior.joint and json.loads(json.dumps(vars(prior.joint) | {"distribution": None}))
    return {"kind": prior.kind, **used} | {key: value for key, value in (discrete | {"joint": joint}).items() if value}


def _load_prior(stored: Mapping[str, Any], distribution: Any) -> Prior:
    numbers = {name: float(stored[name]) for name in _PRIOR_NUMBERS if name in stored}
    prior = Prior(stored["kind"], distribution=distribution, **numbers)  # type: ignore[arg-type]
    levels = {key: tuple(stored.get(key, ())) for key in ("numbers", "names")}
    return replace(prior, integer=stored.get("integer", False), numbers=levels["numbers"], names=levels["names"])


def _load_joint(stored: Mapping[str, Any], objects: Mapping[str, Any]) -> JointPrior:
    joint = JointPrior(
        stored["kind"],
        tuple(stored["parameters"]),
        stored["surface"],
        tuple(stored["mean"]),
        tuple(map(tuple, stored["covariance"])),
        tuple(stored["concentration"]),
    )
    return replace(joint, distribution=objects.get(f"parameters.{joint.name}"))


def _dump_column(column: Column) -> dict[str, object]:
    return vars(column) | {
        "bounds": list(column.bounds),
        "levels": column.levels and list(column.levels),
        "prior": column.prior and _dump_prior(column.prior),
    }


def _dump_output(output: Output) -> dict[str, object]:
    return vars(output) | {
        "coordinates": output.coordinates and list(output.coordinates),
        "within": output.within and [str(end) if math.isinf(end) else end for end in output.within],
    }


def _load_output(stored: dict[str, Any]) -> Output:
    coordinates = stored.pop("coordinates", None)
    within = stored.pop("within", None)
    if stored.pop("heavy_tails", False):  # as it was stored while that was the only other likelihood
        stored["noise"] = "student_t"
    return Output(
        **stored, coordinates=coordinates and tuple(coordinates), within=within and (float(within[0]), float(within[1]))
    )


def _load_column(stored: dict[str, Any], objects: Mapping[str, Any]) -> Column:
    restored: dict[str, Any] = {
        "bounds": tuple(stored["bounds"]),
        "levels": stored["levels"] and tuple(stored["levels"]),
        "prior": stored["prior"] and _load_prior(stored["prior"], objects.get(f"parameters.{stored['name']}")),
    }
    if joint := (stored["prior"] or {}).get("joint"):
        restored["prior"] = replace(restored["prior"], joint=_load_joint(joint, objects))
    return Column(**stored | restored)
