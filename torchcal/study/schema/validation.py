"""Checking a mapping against a pydantic model, with errors in the study file's terms."""

import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError

from torchcal.errors import InputError
from torchcal.wording import nearest, quote, suggest


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", arbitrary_types_allowed=True)


Model = TypeVar("Model", bound=Section)


def validate(model: type[Model], values: Any, key: str) -> Model:
    """Build the model from the mapping found at `key`."""
    if not isinstance(values, Mapping):
        raise InputError(
            f"{key}: {quote(values)} is not a table of keys.\nWrite {key} = {{ key = value }}. "
            + suggest("", model.model_fields)
        )
    try:
        return model.model_validate({str(name): value for name, value in values.items()})
    except ValidationError as failure:
        error = min(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
    name = str(error["loc"][0])
    if error["type"] == "extra_forbidden":
        raise unknown_key(f"{key}.{name}", list(model.model_fields))
    if error["type"] == "missing":
        raise InputError(f"{key}.{name} is missing.\nAdd it.")
    advice = error["msg"].removeprefix("Value error, ").replace("Input should be", "It must be")
    dotted = f"{key}.{name}" if key else name
    raise InputError(f"{dotted}: {quote(error['input'])} is not allowed.\n{advice}.")


def given_keys(section: Section | None) -> dict[str, Any]:
    """The keys that were given, with their values."""
    return {} if section is None else {key: value for key, value in section if key in section.model_fields_set}


def unknown_key(key: str, known: list[str]) -> InputError:
    return InputError(f"{key} is an unknown key.\n{suggest(key.rpartition('.')[2], known)}")


def as_number(value: Any) -> float:
    """A float from a number, a one-element array or tensor, or the text of a number. NaN for anything else."""
    try:
        value = value.item() if hasattr(value, "item") else value
        return float(value) if isinstance(value, numbers.Real | str) and not isinstance(value, bool) else math.nan
    except (ValueError, RuntimeError, OverflowError):
        return math.nan


def one_of(
    *words: str,
    at_least: int | None = None,
    number: Callable[[float], bool] | None = None,
    flag: bool = False,
    other: Callable[[Any], bool] | None = None,
    described: str = "",
) -> BeforeValidator:
    """A validator for a key that takes some words, and perhaps values of another kind.

    Args:
        at_least: Accept whole numbers from this one on.
        number: Accept the finite numbers that pass this test.
        flag: Accept true and false.
        other: Accept, as they are, the values that pass this test.
        described: What `number` or `other` accepts, in words.
    """
    choices = [quote(word) for word in words] + ["true", "false"] * flag
    choices += [f"a whole number of at least {at_least}"] * (at_least is not None) + [described] * bool(described)

    def check(value: Any) -> Any:
        text = value.strip().casefold() if isinstance(value, str) else None
        if text in words:
            return text
        if flag and str(value).casefold() in ("true", "false"):
            return str(value).casefold() == "true"
        amount = as_number(value)
        if at_least is not None and amount.is_integer() and amount >= at_least:
            return int(value) if isinstance(value, numbers.Integral) else int(amount)
        if number is not None and math.isfinite(amount) and number(amount):
            return amount
        if other is not None and other(value):
            return value
        if text and (match := nearest(text, words)):
            raise ValueError(f"It must be {' or '.join(choices)}; the nearest is {quote(match)}")
        raise ValueError(f"It must be {' or '.join(choices)}")

    return BeforeValidator(check)
