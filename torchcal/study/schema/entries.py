"""The keys of one input, parameter, output, hyperparameter or table in a study."""

import math
from collections.abc import KeysView, Mapping
from typing import Annotated, Any, Literal, get_args

from pydantic import BeforeValidator

from torchcal.errors import InputError
from torchcal.study.schema.settings import is_plugin
from torchcal.study.schema.validation import Model, Section, as_number, one_of, validate
from torchcal.tables import cells
from torchcal.wording import quote


def _as_list(value: Any) -> list[Any] | None:
    value = value.tolist() if hasattr(value, "tolist") else value
    return list(value) if isinstance(value, list | tuple | range | KeysView) else None


def _interval(value: Any) -> tuple[float, float]:
    ends = [as_number(end) for end in _as_list(value) or ()]
    if len(ends) != 2 or any(map(math.isnan, ends)):
        raise ValueError("It must be two numbers, [low, high], written with decimal points")
    if ends[0] > ends[1]:
        raise ValueError(f"The bounds are the wrong way round: write [{ends[1]:g}, {ends[0]:g}]")
    if ends[0] == ends[1]:
        raise ValueError("The lower bound must be below the upper one. To hold a parameter at a value, use `fixed`")
    return ends[0], ends[1]


def _ranges(value: Any) -> tuple[float, float] | list[tuple[float, float]]:
    items = _as_list(value)
    several = bool(items) and all(_as_list(item) is not None for item in items or ())
    pairs = [[as_number(end) for end in _as_list(item) or ()] for item in (items if items and several else [value])]
    for ends in pairs:
        if len(ends) != 2 or any(map(math.isnan, ends)):
            raise ValueError("It must be [low, high], or a list of those, one for each column that the name matches")
        if ends[0] >= ends[1]:
            raise ValueError("The low end must be below the high one. For one value, give `observed` and `noise_sd`")
        if math.isinf(ends[0]) and math.isinf(ends[1]):
            raise ValueError("At least one end must be finite")
    return [(low, high) for low, high in pairs] if several else (pairs[0][0], pairs[0][1])


def _numbers(value: Any) -> float | list[float]:
    items = _as_list(value)
    amounts = [as_number(item) for item in (items or [value])]
    if not all(map(math.isfinite, amounts)):
        raise ValueError("It must be a finite number, or a list with one for each column that the name matches")
    return amounts if items else amounts[0]


def _each_parameter(value: Any) -> float | list[float]:
    try:
        return _numbers(value)
    except ValueError:
        raise ValueError("It must be a list with a finite number for each parameter") from None


def share(text: Any) -> float | None:
    """0.05 for "5%", and None for anything that is no percentage."""
    if not isinstance(text, str) or not text.rstrip().endswith("%"):
        return None
    amount = as_number(text.rstrip()[:-1].replace(",", "."))
    return None if math.isnan(amount) else amount / 100


def _noise(value: Any) -> float | list[float] | str:
    if (relative := share(value)) is not None and not 0 < relative < math.inf:
        raise ValueError('A relative noise sd must be above 0, such as "5%"')
    if isinstance(value, str) and math.isnan(as_number(value)):
        return value
    amounts = _numbers(value)
    if min(amounts if isinstance(amounts, list) else [amounts]) <= 0:
        raise ValueError(
            "A noise sd must be above 0. For a nearly exact measurement give a small one, such as its last digit; "
            "to have it estimated, leave noise_sd out"
        )
    return amounts


def _noise_parameters(value: Any) -> dict[str, Any]:
    if not isinstance(value, Mapping) or not all(str(name).isidentifier() for name in value):
        raise ValueError("It must map the names of the likelihood's arguments to their priors")
    return {str(name): prior for name, prior in value.items()}


def _positions(value: Any) -> list[float] | str:
    if isinstance(value, str) and value == "from_names":
        return value
    amounts = [as_number(item) for item in _as_list(value) or ()]
    if not amounts or not all(map(math.isfinite, amounts)):
        raise ValueError('It must be "from_names", or a list with one number for each column that the name matches')
    return amounts


def _names(value: Any) -> list[str]:
    items = [value] if isinstance(value, str) else _as_list(value)
    if not items or not all(isinstance(item, str) and item.strip() for item in items) or len(set(items)) < len(items):
        raise ValueError("It must be a name in quotation marks, or a list of different ones")
    return [item.strip() for item in items]


def as_status(text: str) -> str:
    """A status in the form in which it is compared."""
    return "" if text.casefold() in ("nan", "<na>") else cells.word(text)


def _words(value: Any) -> list[str]:
    items = _as_list(value)
    if items == []:
        raise ValueError("It must list at least one value")
    return [str(item).strip() for item in items or [value]]


Transform = Literal["auto", "none", "log", "asinh"]
Interval = Annotated[tuple[float, float] | None, BeforeValidator(_interval)]
Finite = Annotated[float | None, one_of(number=math.isfinite, described="a finite number")]
Positive = Annotated[float | None, one_of(number=lambda v: v > 0, described="a positive number")]
Names = Annotated[list[str] | None, BeforeValidator(_names)]
Words = Annotated[list[str] | None, BeforeValidator(_words)]


def is_distribution(value: Any) -> bool:
    return hasattr(value, "log_prob") and hasattr(value, "sample")


class InputEntry(Section):
    bounds: Interval = None
    levels: Words = None
    categorical: bool = False
    unit: str | None = None


class PriorEntry(Section):
    prior: Annotated[
        Any,
        one_of(
            "uniform",
            "normal",
            "beta",
            "log_uniform",
            "log_normal",
            other=is_distribution,
            described="in Python a Pyro distribution",
        ),
    ] = "uniform"
    bounds: Interval = None
    mean: Finite = None
    sd: Positive = None
    alpha: Positive = None
    beta: Positive = None
    median: Positive = None
    factor: Annotated[float | None, one_of(number=lambda v: v > 1, described="a number above 1")] = None
    fixed: Finite = None

    @property
    def logarithmic(self) -> bool:
        return self.prior in ("log_uniform", "log_normal")

    @property
    def takes_range_of_runs(self) -> bool:
        return self.prior in ("uniform", "beta", "log_uniform") and self.fixed is None and self.bounds is None


class ParameterEntry(PriorEntry):
    unit: str | None = None
    integer: bool = False
    levels: Words = None
    categorical: bool = False

    @property
    def takes_range_of_runs(self) -> bool:
        return super().takes_range_of_runs and self.levels is None and not self.categorical

    @property
    def is_category(self) -> bool:
        """Whether its levels are names. Numbers have an order, unless `categorical` says that they are names too."""
        return self.categorical or not all(math.isfinite(as_number(level)) for level in self.levels or ())


class JointEntry(Section):
    parameters: Names
    prior: Annotated[
        Any,
        one_of("multivariate_normal", "dirichlet", other=is_distribution, described="in Python a Pyro distribution"),
    ]
    mean: Annotated[float | list[float] | None, BeforeValidator(_each_parameter)] = None
    covariance: Any = None
    concentration: Annotated[float | list[float] | None, BeforeValidator(_each_parameter)] = None


class OutputEntry(Section):
    noise_sd: Annotated[float | list[float] | str | None, BeforeValidator(_noise)] = None
    observed: Annotated[float | list[float] | None, BeforeValidator(_numbers)] = None
    noise: Annotated[Any, one_of("normal", "student_t", other=is_plugin, described="another likelihood")] = "normal"
    noise_parameters: Annotated[dict[str, Any] | None, BeforeValidator(_noise_parameters)] = None
    within: Annotated[tuple[float, float] | list[tuple[float, float]] | None, BeforeValidator(_ranges)] = None
    valid: Interval = None
    positions: Annotated[list[float] | str | None, BeforeValidator(_positions)] = None
    transform: Annotated[Transform, one_of(*get_args(Transform))] = "auto"
    along: Names = None
    unit: str | None = None

    @property
    def is_curve(self) -> bool:
        return self.positions is not None or self.along is not None

    @property
    def in_field(self) -> bool:
        """Whether the field table is where its measurements are."""
        return self.observed is None and self.within is None


class SuccessEntry(Section):
    column: str
    values: Words = None
    failed: Words = None


class LostEntry(Section):
    column: str
    values: Annotated[list[str], BeforeValidator(_words)]

    @property
    def words(self) -> set[str]:
        return set(map(as_status, self.values))


class TableEntry(Section):
    sheet: str | None = None
    encoding: str | None = None


class RunsEntry(TableEntry):
    file: Names = None
    id: str | None = None
    success: Any = None
    lost: Any = None
    reason: str | None = None
    max_missing: Annotated[int, one_of(at_least=0)] = 0


class FieldEntry(TableEntry):
    file: str | None = None
    noise_covariance: str | None = None


def parse_entry(model: type[Model], value: Any, key: str) -> Model:
    """One entry. A bare distribution stands for `prior`, and a bare pair for `bounds`."""
    if is_distribution(value):
        value = {"prior": value}
    elif _as_list(value) is not None and "bounds" in model.model_fields:
        value = {"bounds": value}
    elif isinstance(value, Mapping):
        value = {name: item for name, item in value.items() if item is not None}
    return validate(model, {} if value is None else value, key)


def parse_entries(model: type[Model], given: Any, section: str) -> dict[str, Model]:
    """A section's entries by name, from a mapping or a list of names."""
    if given is None:
        return {}
    if isinstance(given, Mapping):
        items = list(given.items())
    elif (names := [given] if isinstance(given, str) else _as_list(given)) is not None:
        items = [(name, None) for name in names]
    else:
        raise InputError(f"{section}: {quote(given)} is not allowed.\nGive a list of names, or a table of entries.")
    entries: dict[str, Model] = {}
    for key, value in items:
        name = str(key).strip()
        if not name or name in entries:
            raise InputError(f"{section}: the name {quote(name)} is empty or listed twice.\nName each column once.")
        entries[name] = parse_entry(model, value, f"{section}.{name}")
    return entries
