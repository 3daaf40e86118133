"""The report's figures, as functions from a result to a matplotlib `Figure`.

They do not use pyplot, and change neither rcParams nor the backend. A figure that the result has no part for,
or that needs one of your own objects that was not passed to `load`, raises `InputError`.
"""

from collections.abc import Sequence

import torch
from matplotlib.figure import Figure

from torchcal.jobs.result import Result
from torchcal.report.figures import boundary as _boundary
from torchcal.report.figures import campaign as _campaign
from torchcal.report.figures import checks as _checks
from torchcal.report.figures import classifier as _classifier
from torchcal.report.figures import convergence as _convergence
from torchcal.report.figures import design as _design
from torchcal.report.figures import emulator as _emulator
from torchcal.report.figures import fit as _fit
from torchcal.report.figures import posterior as _posterior
from torchcal.report.figures import sensitivity as _sensitivity

__all__ = [
    "admissibility",
    "boundary",
    "comparison",
    "convergence",
    "data",
    "discrepancy",
    "emulator",
    "emulator_error",
    "fit",
    "held_out",
    "lengths",
    "pairs",
    "posteriors",
    "residuals",
    "runs",
    "sensitivity",
    "settling",
    "waves",
]


def runs(result: Result, columns: Sequence[str] | None = None) -> Figure:
    """Successes and failures over each pair of `columns`: by default, the three that matter most to failure."""
    return _design.runs(result, columns).figure


def data(result: Result) -> Figure:
    """The successful runs' outputs, with the measurements."""
    return _design.data(result).figure


@torch.no_grad()
def boundary(result: Result, columns: Sequence[str] | None = None) -> Figure:
    """Contours of zeta = 0 over one or two numeric `columns`, and the admissible values of the parameters."""
    return _boundary.boundary(result, columns).figure


@torch.no_grad()
def posteriors(result: Result, parameters: Sequence[str] | None = None) -> Figure:
    """The prior and both posteriors of each of `parameters`: by default, the eight that matter most."""
    return _posterior.posteriors(result, parameters).figure


@torch.no_grad()
def pairs(result: Result, parameters: Sequence[str] | None = None) -> Figure:
    """Both posteriors' draws and correlations for pairs of `parameters`: by default, the four that matter most."""
    return _posterior.pairs(result, parameters).figure


def admissibility(result: Result) -> Figure:
    """The distribution of pointwise admissibility (the column means of B), and of B's row means."""
    return _classifier.admissibility(result).figure


@torch.no_grad()
def fit(result: Result) -> Figure:
    """The calibrated model's 90% intervals, with the measurements."""
    return _fit.fit(result).figure


@torch.no_grad()
def discrepancy(result: Result) -> Figure:
    """The discrepancy's 90% band along the inputs, or along each curve."""
    return _fit.discrepancy(result).figure


def emulator(result: Result) -> Figure:
    """The emulator's leave-one-out predictions against the runs."""
    return _emulator.emulator(result).figure


def emulator_error(result: Result) -> Figure:
    """How far the emulator's error could move the posterior, against the limit of the check `emulator`."""
    return _checks.emulator_error(result).figure


def residuals(result: Result) -> Figure:
    """Each measurement's distance from the best fit, against the limits of the checks `fit` and `outliers`."""
    return _checks.residuals(result).figure


def sensitivity(result: Result) -> Figure:
    """Sobol indices of the probability of failure and of the outputs."""
    return _sensitivity.sensitivity(result).figure


def lengths(result: Result) -> Figure:
    """The classifier's shortest correlation lengths."""
    return _classifier.lengths(result).figure


def held_out(result: Result) -> Figure:
    """The classifier's predictions for held-out runs, and their ROC curve."""
    return _classifier.held_out(result).figure


def comparison(result: Result) -> Figure:
    """For a result of `compare`: how far each classifier's log loss is behind the best."""
    return _classifier.comparison(result).figure


def convergence(result: Result) -> Figure:
    """Traces of the slowest parameters and hyperparameters."""
    return _convergence.convergence(result).figure


def waves(result: Result) -> Figure:
    """For a result of `campaign`: where each wave's runs went, over the posterior."""
    return _campaign.waves(result).figure


def settling(result: Result) -> Figure:
    """For a result of `campaign`: the posterior after each wave."""
    return _campaign.settling(result).figure
