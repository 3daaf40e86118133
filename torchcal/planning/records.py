"""What a planner remembers and reports. These are stored in a campaign's folder, in native units."""

from dataclasses import dataclass, field
from typing import Literal

Purpose = Literal["design", "refine", "verify"]


@dataclass(frozen=True)
class Interval:
    mean: float
    sd: float
    q05: float
    median: float
    q95: float


@dataclass(frozen=True)
class Progress:
    """The planner's own approximate posterior, given some runs.

    Attributes:
        doubt: how far more runs could still move it, in its sds.
        p_failure: the share of its draws at which the classifier expects a failure.
    """

    runs: int
    failed: int
    parameters: dict[str, Interval]
    doubt: float
    p_failure: float


@dataclass(frozen=True)
class Wave:
    """`before` is what was known when it was planned: None while there were too few runs for a posterior."""

    number: int
    purpose: Purpose
    size: int
    before: Progress | None


@dataclass(frozen=True)
class Verification:
    """Runs drawn from the posterior, against what was predicted for them.

    Attributes:
        error: the root mean square of the emulator's errors, in sds of the noise.
        surprise: the same, as a multiple of what the emulator expected.
    """

    ok: bool
    wave: int
    runs: int
    failed: int
    expected_failed: float
    error: float
    surprise: float
    message: str


@dataclass(frozen=True)
class Expected:
    """One output of one run. `sd` is the emulator's, and `scatter` the part of it that a stochastic simulator adds."""

    mean: float
    sd: float
    scatter: float
    noise: float


@dataclass(frozen=True)
class Forecast:
    p_success: float
    outputs: dict[str, Expected]


@dataclass(frozen=True)
class Asked:
    """One run that was asked for. Only a verification's runs have a forecast."""

    wave: int
    values: dict[str, float | str]
    forecast: Forecast | None = None


@dataclass(frozen=True)
class PlannerState:
    """All that a planner knows beside the table of runs."""

    waves: list[Wave] = field(default_factory=list)
    asked: list[Asked] = field(default_factory=list)
