"""What a planner remembers and reports. These are stored in a campaign's folder, in native units."""

from dataclasses import dataclass, field
from typing import Literal

Purpose = Literal["design", "search", "refine", "verify"]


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
        before: what was known when it was planned. None while there were too few runs for a posterior, and in a search.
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
        outside: how many further runs were made just outside the posterior.
    """

    ok: bool
    wave: int
    runs: int
    failed: int
    expected_failed: float
    error: float
    surprise: float
    message: str
    outside: int | None = None


@dataclass(frozen=True)
class OutputForecast:
    """What the emulator predicted for one output of one run.

    Attributes:
        scatter: the part of `sd` that no run reduces: a stochastic simulator's own, or all of a fixed function's.
        noise: the sd with which the measurements pin this output down.
        centre: its mean over the posterior, if the run lies just outside that.
    """

    mean: float
    sd: float
    scatter: float
    noise: float
    centre: float | None = None


@dataclass(frozen=True)
class Forecast:
    """What was predicted for one run of a verification, before it was made."""

    p_success: float
    outputs: dict[str, OutputForecast]

    @property
    def outside(self) -> bool:
        """Whether the run lies just outside the posterior, and is no draw from it."""
        return any(output.centre is not None for output in self.outputs.values())


@dataclass(frozen=True)
class Asked:
    """One run that was asked for. Only a verification's runs have a forecast."""

    wave: int
    values: dict[str, float | str]
    forecast: Forecast | None = None


@dataclass(frozen=True)
class Trial:
    """Values of the parameters that a descent has asked for.

    Attributes:
        length: of the step to them, in prior sds.
        gain: by how much its model expects them to lower -2 log posterior. None if they only serve to improve it.
    """

    values: dict[str, float | str]
    length: float
    gain: float | None = None


@dataclass(frozen=True)
class Descent:
    """A trust-region search from one start.

    Attributes:
        centre: its best values so far. None until one of its first trials has succeeded.
        radius: of its trust region, in prior sds.
        history: its least -2 log posterior after each trial.
        trials: those that it has not heard of yet.
        poised: whether its model knew the slopes well when they were chosen. None before its first.
        start: the earlier run that it started from, if it did.
        joined: the index of the better descent that it ran into.
        wide: whether the posterior around it, once it has converged, fills a good part of the prior.
        loose: whether it is nearly as wide as the prior in some direction.
        surrounded: whether runs have been spread over that posterior.
    """

    centre: dict[str, float | str] | None
    radius: float
    status: Literal["running", "converged", "joined", "abandoned"] = "running"
    history: list[float] = field(default_factory=list)
    trials: list[Trial] = field(default_factory=list)
    poised: bool | None = None
    start: dict[str, float | str] | None = None
    joined: int | None = None
    wide: bool | None = None
    loose: bool | None = None
    surrounded: bool | None = None


@dataclass(frozen=True)
class SearchState:
    """
    Attributes:
        needed: whether the campaign searches. None until its design has shown that.
        queue: runs of the descents' trials that did not fit into the last wave.
    """

    needed: bool | None = None
    descents: list[Descent] = field(default_factory=list)
    queue: list[dict[str, float | str]] = field(default_factory=list)


@dataclass(frozen=True)
class PlannerState:
    """All that a planner knows beside the table of runs.

    Attributes:
        search: None if the waves were planned by a release that had no search and no local emulator.
    """

    waves: list[Wave] = field(default_factory=list)
    asked: list[Asked] = field(default_factory=list)
    search: SearchState | None = None
