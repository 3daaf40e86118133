"""What a planner remembers and reports. These are stored in a campaign's folder, in native units."""

from dataclasses import dataclass, field
from typing import Literal

Purpose = Literal["design", "refine", "verify"]


@dataclass(frozen=True)
class MarginalSummary:
    """One parameter's posterior mean and sd, and its 5%, 50% and 95% quantiles."""

    mean: float
    sd: float
    q05: float
    median: float
    q95: float


@dataclass(frozen=True)
class Progress:
    """The planner's own approximate posterior, given some runs.

    Attributes:
        doubt: the stopping criterion: how far more runs could still move it, in its sds.
        p_failure: the share of its draws at which the classifier expects a failure.
    """

    runs: int
    failed: int
    parameters: dict[str, MarginalSummary]
    doubt: float
    p_failure: float


@dataclass(frozen=True)
class Wave:
    """Runs that were asked for together.

    Attributes:
        before: what was known when it was planned. None while there were too few runs for a posterior.
    """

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
class OutputForecast:
    """What the emulator predicted for one output of one run.

    Attributes:
        scatter: the part of `sd` that no run reduces: a stochastic simulator's own, or all of a fixed function's.
        noise: the sd with which the measurements pin this output down.
    """

    mean: float
    sd: float
    scatter: float
    noise: float


@dataclass(frozen=True)
class Forecast:
    """What was predicted for one run of a verification, before it was made."""

    p_success: float
    outputs: dict[str, OutputForecast]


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
