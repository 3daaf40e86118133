"""Which columns of the runs are outputs, and their scale."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchcal.errors import InputError
from torchcal.registry import LIKELIHOODS
from torchcal.study.assembly.hyperparameters import build_noise_priors
from torchcal.study.assembly.positions import date_label, label_of, place_of, places_of
from torchcal.study.columns import OWN_LIKELIHOOD, Output
from torchcal.study.schema.entries import OutputEntry, Transform, share
from torchcal.study.schema.validation import as_number
from torchcal.tables.names import fold, wildcard
from torchcal.tables.raw import RawTable
from torchcal.wording import count, listing, quote, suggest

# If the measurements are below this share of the mean, vast runs have set it. Subtracting it would round them off.
_SWAMPED = 1e-9
# A run that is this many times the measurements, and the smallest runs, has blown up. On its scale no noise shows.
_RUNAWAY = 1e20


@dataclass(frozen=True)
class OutputRequest:
    """What the study asks for one output column, once its entry's pattern is expanded.

    Attributes:
        place: Its position as written, if the field may be matched to it by that.
    """

    name: str
    group: str
    position: float | None
    observed: float | None
    noise_sd: float | str | None
    valid: tuple[float, float] | None
    transform: Transform
    relative_noise: float | None

    unit: str | None = None
    place: str | None = None
    along: str = "position"
    coordinates: tuple[float, ...] | None = None
    noise: str = "normal"
    within: tuple[float, float] | None = None

    @property
    def in_field(self) -> bool:
        return self.observed is None and self.within is None

    def _without_overflow(self, simulated: np.ndarray, measured: np.ndarray) -> np.ndarray:
        """The runs' values, cut off if some have run away, so that those do not set the scale."""
        sizes = np.abs(simulated[~np.isnan(simulated)])
        if not len(sizes) or np.isnan(measured).all():
            return simulated
        noise_sd = self.noise_sd if isinstance(self.noise_sd, float) else 0.0
        usual = max(float(np.nanmax(np.abs(measured))), float(np.quantile(sizes, 0.1, method="lower")), noise_sd)
        if not usual or float(sizes.max()) <= _RUNAWAY * usual:
            return simulated
        return simulated.clip(-usual / _SWAMPED, usual / _SWAMPED)

    def output(self, simulated: np.ndarray, measured: np.ndarray) -> Output:
        if self.noise != "normal" and not np.isnan(simulated).all():  # a wild measurement must not set the scale
            low = np.nanmin(simulated)
            high = np.nanmax(simulated)
            measured = measured.clip(2 * low - high, 2 * high - low) if low < high else measured
        centre, scale = centre_and_scale(np.append(self._without_overflow(simulated, measured), measured))
        if 0 < np.nanmax(np.abs(measured), initial=0.0) < _SWAMPED * abs(centre):
            centre = 0.0
        kept = ("transform", "relative_noise", "unit", "along", "coordinates", "noise", "within")
        return Output(self.name, self.group, self.position, centre, scale, **{key: getattr(self, key) for key in kept})


def check_entries(entries: dict[str, OutputEntry], design: list[str]) -> None:
    for name, entry in entries.items():
        if entry.along and ("*" in name or entry.positions is not None):
            raise InputError(
                f"outputs.{name}: `along` is for one column with a row for each position, so it cannot go with a * or "
                "with `positions`.\nName each such column in an entry of its own."
            )
        if both := [own for own in entry.along or () if own in design or own in entries]:
            raise InputError(f"outputs.{name}.along: {quote(both[0])} has another role too.\nRemove it from there.")
        LIKELIHOODS.require(None if entry.noise == "normal" else entry.noise, f"outputs.{name}.noise")
        build_noise_priors(entry.noise_parameters or {}, name)
        extra = sorted(entry.model_fields_set & {"observed", "noise_sd", "noise", "noise_parameters"})
        if entry.within is not None and extra:
            raise InputError(
                f"outputs.{name}: `within` takes the place of a measurement, so it cannot go with `{extra[0]}`.\n"
                "Remove one of the two."
            )
        if entry.along and isinstance(entry.noise_sd, list) and entry.observed is None:
            raise InputError(
                f"outputs.{name}.noise_sd is a list.\nWith `along`, name the field's column that holds it."
            )


def columns_of(entries: dict[str, OutputEntry], table: RawTable, taken: list[str]) -> list[str]:
    """The outputs that have a column of their own in a table."""
    used = _used(entries, table, taken)
    found = (_matches(group, entry, table, used) for group, entry in entries.items())
    return [name for matches in found for name, _ in matches if table.find(name) is not None]


def expand_outputs(
    entries: dict[str, OutputEntry], runs: RawTable, taken: list[str], warnings: list[str], field: RawTable | None
) -> list[OutputRequest]:
    """One request per column. A pattern leaves alone the columns that are named elsewhere in the study.

    A pattern that no run has given yet stands for the field's columns, or for none.
    """
    used = _used(entries, runs, taken)
    requests = []
    for group, entry in entries.items():
        matches = _matches(group, entry, runs, used)
        if not matches and field is not None and entry.in_field and not entry.along:
            matches = _field_matches(group, entries, field, taken)
        own = _requests(group, entry, _in_order(group, entry, matches, warnings), field) if matches else []
        requests += place_requests(own, entry)[0] if entry.along and own else own
    return requests


def field_outputs(
    entries: dict[str, OutputEntry], requests: list[OutputRequest], taken: list[str], field: RawTable | None
) -> list[OutputRequest]:
    """What to read from the field. A curve may be measured at positions of its own."""
    columns = []
    for group, entry in entries.items():
        own = [request for request in requests if request.group == group]
        if field is not None and entry.in_field and entry.along:
            own = _requests(group, entry, [(group, "")], field)
        elif field is not None and entry.in_field and entry.positions == "from_names":
            matches = _field_matches(group, entries, field, taken)
            matches = [(name, part) for name, part in matches if "_" not in part and math.isfinite(as_number(part))]
            differ = {field.find(request.name) for request in own} != {field.find(name) for name, _ in matches}
            if differ and matches and not isinstance(entry.noise_sd, list):
                own = _requests(group, entry, matches, field, fewest=1)
        columns += own
    return columns


def place_requests(requests: list[OutputRequest], entry: OutputEntry) -> tuple[list[OutputRequest], np.ndarray]:
    """A curve's requests with their positions, and their `requests x coordinates` places."""
    if not entry.along:
        return requests, np.array([[request.position] for request in requests], dtype=float) + 0.0
    places = places_of([request.place or "" for request in requests], requests[0].group, entry.along)
    points = np.array([place.coordinates for place in places]) + 0.0
    positions = points[:, 0]
    along = entry.along[0]
    if len(entry.along) > 1:
        positions = 1.0 + np.unique(points, axis=0, return_inverse=True)[1].reshape(-1)
        along = f"place, in the order of {listing(entry.along)}"
    elif places[0].dated[0]:
        along = f"days from {date_label(positions.min())}"
        positions = positions - positions.min()
    return [
        replace(
            request, position=position, along=along, coordinates=place.coordinates if len(entry.along) > 1 else None
        )
        for request, position, place in zip(requests, positions.tolist(), places, strict=True)
    ], points


def no_column(name: str, tables: Sequence[RawTable]) -> InputError:
    headers = list(dict.fromkeys(header for table in tables for header in table.headers if header))
    names = listing((table.name for table in tables), 3)
    if "*" in name:
        columns = listing(map(quote, headers), 15)
        return InputError(f"outputs.{name} matches no free column of {names}.\nThe columns are {columns}.")
    return InputError(
        f"{names} {'has' if len(tables) == 1 else 'have'} no column {quote(name)}.\n{suggest(name, headers, 'columns')}"
    )


def _matches(group: str, entry: OutputEntry, table: RawTable, used: set[int]) -> list[tuple[str, str]]:
    if entry.along:
        labels = ((header, label_of(header, group)) for header in table.headers)
        return [(header, label) for header, label in labels if label is not None and place_of(label)]
    return free_matches(group, entry, table, used) if "*" in group and group not in table.headers else [(group, "")]


def _field_matches(
    group: str, entries: dict[str, OutputEntry], field: RawTable, taken: list[str]
) -> list[tuple[str, str]]:
    if not (matches := free_matches(group, entries[group], field, _used(entries, field, taken))):
        raise no_column(group, [field])
    return matches


def _requests(
    group: str, entry: OutputEntry, matches: list[tuple[str, str]], field: RawTable | None, fewest: int = 2
) -> list[OutputRequest]:
    key = f"outputs.{group}"
    relative = share(entry.noise_sd)
    if relative and field is not None and entry.noise_sd in field.headers:
        relative = None
    positions: Any = entry.positions
    if positions == "from_names":
        positions = [_position(name, part, key) for name, part in matches]
    positions = _each(positions, len(matches), f"{key}.positions")
    if entry.positions is not None and len(set(positions)) < max(fewest, len(positions)):
        raise InputError(f"{key}.positions: a curve needs two or more different positions.\nGive each its own.")
    observed = _each(entry.observed, len(matches), f"{key}.observed")
    noise = _each(None if relative else entry.noise_sd, len(matches), f"{key}.noise_sd")
    ranges = _each(entry.within, len(matches), f"{key}.within")
    likelihood = entry.noise if isinstance(entry.noise, str) else OWN_LIKELIHOOD
    requests = []
    for (name, part), position, value, sd, within in zip(matches, positions, observed, noise, ranges, strict=True):
        sd = sd.replace("*", part) if isinstance(sd, str) and name != group and not entry.along else sd
        place = part if part and (entry.along or entry.positions == "from_names") else None
        own = OutputRequest(name, group, position, value, sd, entry.valid, entry.transform, relative, entry.unit, place)
        requests.append(replace(own, noise=likelihood, within=within))
    return requests


def centre_and_scale(values: np.ndarray) -> tuple[float, float]:
    """The mean and sd of the values that are there. Neither a huge offset nor a tiny size costs precision."""
    values = np.sort(values[~np.isnan(values)])
    if not len(values):
        return 0.0, 1.0
    middle = float(values[len(values) // 2])
    spread = float(np.abs(values - middle).max())
    if spread == 0:
        return middle, abs(middle) or 1.0
    relative = (values - middle) / spread
    centre = middle + spread * float(relative.mean())
    # Over so many decades, taking the mean away would round the small values off.
    return 0.0 if 0 < values[0] < 1e-9 * centre else centre, spread * float(relative.std(ddof=1))


def free_matches(pattern: str, entry: OutputEntry, table: RawTable, used: set[int]) -> list[tuple[str, str]]:
    """Each matching header that has no other role, and what the `*` stands for in it."""
    matches = [
        (header, part)
        for index, header in enumerate(table.headers)
        if header and index not in used and (part := wildcard(pattern, header)) is not None
    ]
    sds = {fold(entry.noise_sd.replace("*", part)) for _, part in matches} if isinstance(entry.noise_sd, str) else ()
    return [(header, part) for header, part in matches if fold(header) not in sds]


def _used(entries: dict[str, OutputEntry], table: RawTable, taken: list[str]) -> set[int]:
    names = [*taken, *(name for name in entries if "*" not in name or name in table.headers)]
    names += [name for entry in entries.values() for name in entry.along or ()]
    return {index for name in names if (index := table.find(name)) is not None}


def _in_order(
    pattern: str, entry: OutputEntry, matches: list[tuple[str, str]], warnings: list[str]
) -> list[tuple[str, str]]:
    """In numeric order, if the `*` always stands for a number."""
    if entry.along:
        return sorted(matches, key=lambda match: place_of(match[1]) or ())
    if not all(math.isfinite(as_number(part)) for _, part in matches):
        return matches
    ordered = sorted(matches, key=lambda match: float(match[1]))
    if ordered != matches and any(isinstance(value, list) for _, value in entry):
        warnings.append(
            f"The lists of outputs.{pattern} are taken in the order {listing(name for name, _ in ordered)}."
        )
    return ordered


def _position(name: str, part: str, key: str) -> float:
    if "_" in part or not math.isfinite(as_number(part)):
        raise InputError(
            f'{key}: positions = "from_names" needs the * to stand for a number, and in {quote(name)} it does not.\n'
            "Change the pattern, or list the positions."
        )
    return float(part)


def _each(value: Any, length: int, key: str) -> list[Any]:
    if isinstance(value, list) and len(value) != length:
        raise InputError(f"{key} has {count(len(value), 'value')} for {count(length, 'column')}.\nGive one for each.")
    return value if isinstance(value, list) else [value] * length
