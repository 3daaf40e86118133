"""What a study knows about each input, parameter and output."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Literal

import numpy as np

from torchcal.errors import InputError
from torchcal.study.schema.entries import Transform
from torchcal.tables import cells
from torchcal.tables.raw import RawTable
from torchcal.tables.reading import as_array
from torchcal.wording import listing, quote, suggest, with_unit

PriorKind = Literal["uniform", "normal", "beta", "log_uniform", "log_normal", "fixed", "object", "levels"]


@dataclass(frozen=True)
class JointPrior:
    """One prior for several parameters. What its kind does not use is empty.

    Attributes:
        surface: What its values are confined to, if they have one dimension fewer than there are parameters.
    """

    kind: Literal["multivariate_normal", "dirichlet", "object"]
    parameters: tuple[str, ...]
    surface: Literal["simplex", "sphere"] | None = None
    mean: tuple[float, ...] = ()
    covariance: tuple[tuple[float, ...], ...] = ()
    concentration: tuple[float, ...] = ()
    distribution: Any = None

    @property
    def name(self) -> str:
        return ",".join(self.parameters)

    def __str__(self) -> str:
        own = self.mean or self.concentration
        numbers = ", ".join([*(f"{value:g}" for value in own[:4]), *["..."] * (len(own) > 4)])
        label = getattr(self.distribution, "type_name", type(self.distribution).__name__)
        return f"{label if self.kind == 'object' else f'{self.kind}({numbers})'} of {listing(self.parameters, 4)}"


@dataclass(frozen=True)
class Prior:
    """A scalar prior. Numbers that its kind does not use are NaN.

    Attributes:
        low, high: The support, which may be infinite for "normal" and "object". For "fixed", both are the value.
        distribution: The user's own Pyro or torch distribution, for "object".
        integer: Whether it is confined to whole numbers, each in proportion to the density there.
        numbers, names: The equally likely values of "levels", whichever they are. A name's value is its position.
        joint: The prior that it has with other parameters. The rest then only describes it roughly.
    """

    kind: PriorKind
    low: float = math.nan
    high: float = math.nan
    mean: float = math.nan
    sd: float = math.nan
    alpha: float = math.nan
    beta: float = math.nan
    value: float = math.nan
    distribution: Any = None
    integer: bool = False
    numbers: tuple[float, ...] = ()
    names: tuple[str, ...] = ()
    joint: JointPrior | None = None

    @property
    def discrete(self) -> bool:
        return self.integer or self.kind == "levels"

    @property
    def whole(self) -> bool:
        """Whether all its values are whole numbers."""
        return self.integer or (bool(self.numbers) and all(v.is_integer() and abs(v) < 2**53 for v in self.numbers))

    @property
    def values(self) -> np.ndarray:
        """Those of a discrete prior, in ascending order."""
        return np.array(self.numbers) if self.numbers else np.arange(self.low, self.high + 1)

    def nearest(self, values: np.ndarray) -> np.ndarray:
        """The values of a discrete prior that are nearest to these, as integers if they all are."""
        own = self.values
        found: np.ndarray = own[np.searchsorted((own[1:] + own[:-1]) / 2, values)]
        return found.astype(np.int64) if self.whole else found

    def __str__(self) -> str:
        if self.kind == "levels":
            return f"one of {', '.join(self.names or (f'{value:.12g}' for value in self.numbers))}"
        if self.joint is not None:
            cut = self.joint.surface is None or (self.low, self.high) not in ((0, 1), (-1, 1))
            return f"{self.joint}" + f", on [{self.low:g}, {self.high:g}]" * (cut and self.high - self.low < math.inf)
        if self.kind == "fixed":
            return f"fixed at {self.value:g}"
        if self.kind == "log_normal":
            return f"log_normal(median {math.exp(self.mean):g}, factor {math.exp(self.sd):g})"
        label = {
            "normal": f"normal({self.mean:g}, {self.sd:g})",
            "beta": f"beta({self.alpha:g}, {self.beta:g})",
            "object": getattr(self.distribution, "type_name", type(self.distribution).__name__),
        }.get(self.kind, self.kind)
        return f"{label} on {'the integers in ' * self.integer}[{self.low:g}, {self.high:g}]"


@dataclass(frozen=True)
class Column:
    """An input (the paper's x) or a parameter (t), and its map to the unit cube.

    Attributes:
        low, high: The native values that map to 0 and 1.
        bounds: The declared bounds, with the range of the data wherever none is finite.
        log: Whether the map is linear in the logarithm.
        levels: The levels of a category.
        prior: None for an input.
    """

    name: str
    low: float
    high: float
    bounds: tuple[float, float]
    log: bool = False
    levels: tuple[str, ...] | None = None
    prior: Prior | None = None
    unit: str | None = None

    @property
    def label(self) -> str:
        return with_unit(self.name, self.unit)

    @property
    def width(self) -> int:
        """How many coordinates of the unit cube the column takes."""
        return 1 if self.levels is None else len(self.levels)

    @property
    def stepped(self) -> bool:
        """Whether it is a number that its prior confines to some values."""
        return self.levels is None and self.prior is not None and self.prior.discrete

    def to_unit(self, values: Any) -> np.ndarray:
        """`n` native values as `n x width` coordinates. Two different levels are a distance of 1 apart."""
        values = as_array(values).reshape(-1)
        if self.levels is not None:
            return np.eye(self.width)[self._codes(values.tolist())] / math.sqrt(2)
        values = values.astype(np.float64)
        if self.log:
            return (np.log(values / self.low) / np.log(self.high / self.low))[:, None]
        return ((values - self.low) / (self.high - self.low))[:, None]

    def from_unit(self, unit: Any) -> np.ndarray:
        """`n x width` coordinates as `n` native values, or the names of the nearest levels."""
        unit = as_array(unit).astype(np.float64).reshape(-1, self.width)
        if self.levels is not None:
            return np.array(self.levels, dtype=object)[unit.argmax(axis=1)]
        u = unit[:, 0]
        values = self.low * (self.high / self.low) ** u if self.log else self.low + u * (self.high - self.low)
        # Rounding must not carry a point of the cube outside the range.
        return np.where((u >= 0) & (u <= 1), np.clip(values, self.low, self.high), values)

    def read(self, table: RawTable) -> np.ndarray:
        """This column of a table as `n x width` coordinates, with errors that cite the cell."""
        if self.levels is not None:
            return np.eye(self.width)[self._codes(table.texts(self.name), table)] / math.sqrt(2)
        values = table.complete_numbers(self.name)
        if self.log:
            require_positive(table, self.name, values)
        if self.prior is not None and self.prior.integer:
            require_whole(table, self.name, values)
        return self.to_unit(values)

    def _codes(self, values: list[Any], table: RawTable | None = None) -> list[int]:
        levels = self.levels or ()
        known = {cells.word(level): code for code, level in enumerate(levels)}
        codes = {}
        for value in dict.fromkeys(values):
            if cells.word(value) not in known:
                where = table.where(values.index(value), self.name) if table else quote(self.name)
                problem = f"{quote(value)} is not a known level" if value != "" else "the cell is empty"
                raise InputError(f"{where}: {problem}.\n{suggest(str(value), levels, 'levels')}")
            codes[value] = known[cells.word(value)]
        return [codes[value] for value in values]


OWN_LIKELIHOOD = "(your own)"


@dataclass(frozen=True)
class Output:
    """One output of the simulator (the paper's y).

    Attributes:
        group: The study's entry that it came from: a pattern such as `residual_*`, or its own name.
        position: Its place along a curve, if it has one.
        centre, scale: The mean and sd of its measurements and successful runs together.
        transform: The scale on which it is emulated, as the study asks.
        relative_noise: The noise sd as a share of the value, if it was given so.
        along: What `position` measures, for an axis.
        coordinates: Its place in a field. `position` then only numbers the places.
        noise: The name of its likelihood, or `OWN_LIKELIHOOD` for a class or a function of the user's.
        within: The range in which it must lie, if it has one in place of measurements.
    """

    name: str
    group: str
    position: float | None
    centre: float
    scale: float
    transform: Transform = "none"
    relative_noise: float | None = None
    unit: str | None = None
    along: str = "position"
    coordinates: tuple[float, ...] | None = None
    noise: str = "normal"
    within: tuple[float, float] | None = None

    @property
    def label(self) -> str:
        return with_unit(self.name, self.unit)


def encode(table: RawTable, columns: Sequence[Column]) -> np.ndarray:
    """The columns of a table side by side, as `n x total width` coordinates."""
    table.require_distinct([column.name for column in columns])
    return np.hstack([np.empty((len(table), 0)), *(column.read(table) for column in columns)])


def coordinates(columns: Sequence[Column]) -> list[slice]:
    """Where each column is among the coordinates of them all."""
    edges = np.cumsum([0, *(column.width for column in columns)]).tolist()
    return [slice(start, stop) for start, stop in pairwise(edges)]


def native(columns: Sequence[Column], points: np.ndarray) -> dict[str, np.ndarray]:
    """Points of the unit cube as native values, by column."""
    return {c.name: c.from_unit(points[:, own]) for c, own in zip(columns, coordinates(columns), strict=True)}


def decode(columns: Sequence[Column], points: np.ndarray) -> dict[str, np.ndarray]:
    """Points of the unit cube as the nearest native values that discrete and joint priors allow, by column."""
    values = native(columns, points)
    for column in columns:
        if column.prior is not None and column.stepped:
            values[column.name] = column.prior.nearest(values[column.name])
        elif column.prior and (joint := column.prior.joint) and joint.surface and column.name == joint.parameters[0]:
            own = np.array([values[name] for name in joint.parameters])
            own = own.clip(1e-300) if joint.surface == "simplex" else own
            own = own / np.linalg.norm(own, 1 if joint.surface == "simplex" else 2, 0)
            values |= dict(zip(joint.parameters, own, strict=True))
    return values


def require_whole(table: RawTable, name: str, values: np.ndarray) -> None:
    for position in np.flatnonzero(np.abs(values - values.round()) > 1e-9 * np.abs(values))[:1]:
        raise InputError(
            f"{table.where(position, name)}: {values[position]:.12g} is not a whole number, and this parameter has "
            "integer = true.\nWrite the value that the simulator used, if it rounds."
        )


def require_positive(table: RawTable, name: str, values: np.ndarray) -> None:
    for position in np.flatnonzero(values <= 0)[:1]:
        raise InputError(
            f"{table.where(position, name)}: {values[position]:g} is not positive, and this parameter is modelled on "
            "the log scale, for its log_uniform prior or the spread of its runs.\nCorrect the value."
        )
