"""A user's Python objects in a saved study, which holds their names and tensors, and never their code."""

import copy
import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from torchcal.errors import InputError
from torchcal.study.columns import Column
from torchcal.study.probes import Probe
from torchcal.study.schema.entries import is_distribution
from torchcal.study.schema.missing import MissingObject
from torchcal.wording import quote


def type_name(value: Any) -> str:
    if isinstance(value, MissingObject):
        return value.type_name
    return str(getattr(value, "__name__", type(value).__name__))


def tensors_of(value: Any) -> dict[str, np.ndarray]:
    """The numbers that define a kernel or a distribution. A function or a class has none."""
    if inspect.isclass(value):
        return {}
    if hasattr(value, "state_dict"):
        found = value.state_dict()
    else:
        found = {name: getattr(value, name, None) for name in getattr(value, "arg_constraints", ())}
    return {name: np.array(tensor.tolist(), float) for name, tensor in found.items() if hasattr(tensor, "tolist")}


def restored(
    name: str, given: Any, kind: str, saved: Mapping[str, np.ndarray], probe: Probe | None, parameters: Sequence[Column]
) -> Any:
    """The object that was passed again, or a copy with its saved parameters. Any other difference is refused."""
    given = _with_tensors(name, given, kind, saved)
    if probe is not None and not probe.matches(name, given, parameters):
        raise InputError(
            f"objects: {quote(name)} computes other values than the {kind} that the result was made with.\n"
            "Pass the object as it was then."
        )
    return given


def format_of(value: Any) -> int | None:
    """The format whose reading of a kernel holds for this one, if that is not the present one."""
    return getattr(value, "torchcal_format", None)


def in_format(value: Any, format: int | None) -> Any:
    """A copy of a kernel that is marked to be read as it was in that format. Anything else is left as it is."""
    if format is None or not hasattr(value, "named_priors") or is_distribution(value) or inspect.isclass(value):
        return value
    value = copy.deepcopy(value)
    value.torchcal_format = format
    return value


def _with_tensors(name: str, given: Any, kind: str, saved: Mapping[str, np.ndarray]) -> Any:
    if not inspect.isroutine(given) and type_name(given) != kind:
        raise InputError(f"objects: {quote(name)} is a {type_name(given)}, but the result was made with a {kind}.")
    own = tensors_of(given)
    changed = [
        key
        for key in sorted(own.keys() | saved.keys())
        if key not in own.keys() & saved.keys()
        or own[key].shape != saved[key].shape
        or not np.allclose(own[key], saved[key], rtol=1e-6, atol=0, equal_nan=True)
    ]
    if not changed:
        return given
    parameters = {}
    if hasattr(given, "named_parameters"):
        given = copy.deepcopy(given).double()
        parameters = dict(given.named_parameters())
    for key in changed:
        if key not in parameters or key not in saved or own[key].shape != saved[key].shape:
            raise InputError(
                f"objects: {quote(name)} differs in {key} from the {kind} that the result was made with.\n"
                "Pass the object as it was then."
            )
        parameters[key].data = parameters[key].data.new_tensor(saved[key].tolist())
    return given
