"""What a job found, as plain data. Field names are stored, and `Summary` is also what summary.json holds."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from torchcal.analysis.emulator_scores import LeftOut, OutputScores
from torchcal.analysis.informativeness import Informativeness
from torchcal.analysis.sensitivity import Indices
from torchcal.calibration.cut import CutAccount
from torchcal.checks.causes import Ruling
from torchcal.classifiers.validation import HeldOut, Scores
from torchcal.mcmc.diagnostics import Row
from torchcal.results.campaign import CampaignSummary
from torchcal.study import Choices, Setting


@dataclass(frozen=True)
class Draws:
    """A stage's `chains x draws x names` draws in native units, and the rates of the rounds that made them.

    Attributes:
        log_weights: the likelihood's `chains x draws x n` auxiliary variables, such as Student-t noise's log weights.
        levels: the names of each category's levels. Its draws are their positions.
        whole: the parameters that are integers.
    """

    names: list[str]
    draws: np.ndarray
    history: list[dict[str, float]] = field(default_factory=list)
    log_weights: np.ndarray | None = None
    levels: dict[str, list[str]] | None = None
    whole: list[str] | None = None

    def frame(self) -> pd.DataFrame:
        """`chain`, `draw` and one column for each name."""
        count, length, size = self.draws.shape
        frame = pd.DataFrame(self.draws.reshape(count * length, size).copy(), columns=self.names)
        for name, levels in (self.levels or {}).items():
            frame[name] = np.array(levels, dtype=object)[frame[name].to_numpy(int)]
        frame = frame.astype(dict.fromkeys(self.whole or (), np.int64))
        frame.insert(0, "chain", np.repeat(np.arange(count), length))
        frame.insert(1, "draw", np.tile(np.arange(length), count))
        return frame


@dataclass(frozen=True)
class Margins:
    """Those of the matrix B. `index` picks its columns from the ordinary draws."""

    index: np.ndarray
    row_means: np.ndarray
    column_means: np.ndarray
    plug_in: np.ndarray


@dataclass(frozen=True)
class Evidence:
    """What the checks of a posterior saw, for their figures.

    Attributes:
        errors: each measurement's residual at the best fit, in sds. `outliers` are indices of them.
        misfit, freedom: the root mean square of the whitened residuals, and their degrees of freedom.
        shift, shifts: how far the emulator's error could move the posterior: in all, and for each output.
        piled, absorbed: the parameters at a bound, and those that the discrepancy absorbs.
    """

    errors: np.ndarray
    outliers: np.ndarray
    misfit: float
    freedom: float
    shift: float
    shifts: np.ndarray
    piled: list[str]
    absorbed: list[str]


@dataclass(frozen=True)
class FailureKind:
    """What its own classifier shows of one kind of failure. `held_out` is among the successes and these failures."""

    failed: int
    causes: list[str]
    held_out: Scores
    indices: dict[str, Indices]


@dataclass(frozen=True)
class ClassifierSummary:
    """After `compare` it has only the best classifier's name and held-out scores."""

    name: str
    loocv: dict[str, float] | None = None
    causes: list[str] | None = None
    hyperparameters: dict[str, Row] | None = None
    p_admissible_error: float | None = None
    held_out: Scores | None = None
    kinds: dict[str, FailureKind] | None = None


@dataclass(frozen=True)
class EmulatorSummary:
    leave_one_out: dict[str, OutputScores]
    fixed: dict[str, float] | None = None
    transforms: dict[str, str] | None = None


@dataclass(frozen=True)
class Sensitivity:
    """Sobol indices by column: of the probability of failure, and of each output."""

    failure: dict[str, Indices] | None = None
    outputs: dict[str, dict[str, Indices]] | None = None


@dataclass(frozen=True)
class Entrant:
    """One classifier's place in a comparison. `behind` is its log loss beyond the best one's."""

    rank: int
    classifier: str
    depends_on_x: bool
    auc: float
    auc_se: float
    brier: float
    brier_se: float
    log_loss: float
    log_loss_se: float
    behind: float
    behind_se: float


@dataclass(frozen=True, kw_only=True)
class Summary:
    """docs/results.md describes each field. One that the job did not compute is None."""

    format: int
    kind: str
    torchcal: str
    trustworthy: bool | None = None
    checks: dict[str, Ruling] | None = None
    converged: bool
    runs: int
    failed: int
    settings: dict[str, dict[str, Setting]]
    automatic: Choices
    estimated_memory_gb: float | None = None
    parameters: dict[str, Row] | None = None
    ignoring_failures: dict[str, Row] | None = None
    hyperparameters: dict[str, Row] | None = None
    emulator: EmulatorSummary | None = None
    classifier: ClassifierSummary | None = None
    informativeness: Informativeness | None = None
    sensitivity: Sensitivity | None = None
    cut: CutAccount | None = None
    comparison: list[Entrant] | None = None
    campaign: CampaignSummary | None = None
    failed_factorisations: dict[str, int] | None = None
    divergences: dict[str, int] | None = None
    notes: list[str]
    warnings: list[str]
    seconds: float

    @property
    def faults(self) -> dict[str, Ruling]:
        """The checks that are not ok."""
        return {name: check for name, check in (self.checks or {}).items() if not check.ok}

    @property
    def unjudged(self) -> list[str]:
        """The checks that could not be made."""
        return [name for name, check in (self.checks or {}).items() if check.judged is False]

    @property
    def other_warnings(self) -> list[str]:
        """Those that are no check's message."""
        return [text for text in self.warnings if text not in [check.message for check in self.faults.values()]]

    @property
    def rows(self) -> dict[str, Row]:
        """The parameters and hyperparameters of the posterior that respects the failures."""
        return (self.parameters or {}) | (self.hyperparameters or {})


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """
    Attributes:
        revision: how often the job's goal had been extended.
        choices: the settings that "auto" became before sampling.
        bank: the name of the checkpoint that holds the classifier's realisations.
    """

    kind: str
    revision: int
    choices: Choices
    summary: Summary
    coupled: Draws | None = None
    ordinary: Draws | None = None
    classifier: Draws | None = None
    paper_classifier: Draws | None = None
    informativeness: Margins | None = None
    emulator_check: LeftOut | None = None
    held_out: HeldOut | None = None
    evidence: Evidence | None = None
    bank: str | None = None
