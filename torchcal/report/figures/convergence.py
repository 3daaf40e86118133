"""The chains: every quantity's diagnostics, and traces of the slowest."""

from dataclasses import dataclass

import numpy as np

from torchcal.mcmc.diagnostics import Diagnosis
from torchcal.report.figures.canvas import BLUE, GREEN, ORANGE, PURPLE, CaptionedFigure, NothingToDraw, Sheet, some
from torchcal.report.figures.scale import Scale, label
from torchcal.report.figures.selection import is_coupled
from torchcal.results.base import BaseResult

_COLOURS = (BLUE, ORANGE, GREEN, PURPLE)
_MOST_CHAINS = 8
_MOST_DRAWS = 300


@dataclass(frozen=True)
class Sampled:
    """One quantity of one stage. `draws` is `chains x draws`."""

    stage: str
    verdict: Diagnosis
    draws: np.ndarray

    @property
    def ease(self) -> float:
        """Below 1 if it misses the rule, and larger the more it has to spare."""
        verdict = self.verdict
        return verdict.progress if not verdict.converged else verdict.ess_bulk / verdict.rule["ess_bulk"]


def sampled(result: BaseResult) -> list[Sampled]:
    """Everything that the convergence rule judges, slowest first."""
    outcome = result.outcome
    summary = result.outcome.summary
    stages = []
    if outcome.coupled:
        stages.append(("with the failures" if is_coupled(result) else "calibration", outcome.coupled, summary.rows))
    if outcome.ordinary and is_coupled(result):
        stages.append(("ignoring the failures", outcome.ordinary, summary.ignoring_failures or {}))
    if outcome.classifier and summary.classifier:
        stages.append(("classifier", outcome.classifier, summary.classifier.hyperparameters or {}))
    found = []
    for title, chains, rows in stages:
        for i, name in enumerate(chains.names):
            is_parameter = title != "classifier" and name in (summary.parameters or {})
            row = rows[name]
            if is_parameter or np.ptp(chains.draws[..., i]) > 0:
                verdict = Diagnosis(name, is_parameter, row.r_hat, row.ess_bulk, row.ess_tail)
                found.append(Sampled(title, verdict, chains.draws[..., i]))
    return sorted(found, key=lambda quantity: quantity.ease)


def convergence(result: BaseResult) -> CaptionedFigure:
    every = sampled(result)
    if not every:
        result.need(result.outcome.classifier, "chains", "classifier")
        raise NothingToDraw("The classifier reports no hyperparameter that varies, so there is no trace to draw.")
    slowest = {(q.stage, q.verdict.is_parameter): q for q in reversed(every)}
    shown = sorted(slowest.values(), key=lambda q: (not q.verdict.is_parameter, q.ease))
    if len(shown) > 4:  # the two calibrations' hyperparameters mix alike
        twins = [q for q in shown if not q.verdict.is_parameter and q.stage != "classifier"]
        shown = [q for q in shown if q is not twins[-1]]
    shown += [q for q in every if not any(q is other for other in shown)][: max(0, 2 - len(shown))]
    sheet = Sheet(len(shown), 2, 2.1)
    logs = {column.name for column in result.study.parameters if column.log}
    for quantity in shown:
        verdict = quantity.verdict
        draws = quantity.draws[:_MOST_CHAINS]
        judged = (
            f"R-hat {verdict.r_hat:.3f} (limit {verdict.rule['r_hat']}), ESS {verdict.ess_bulk:,.0f} "
            f"(needs {verdict.rule['ess_bulk']:.0f})"
            if np.isfinite(verdict.r_hat)
            else "not judged"
        )
        axes = sheet.panel(f"{verdict.name}, {quantity.stage}")
        steps = some(draws.shape[1], _MOST_DRAWS)
        y = Scale.covering("", draws, log=verdict.is_parameter and verdict.name in logs)
        for c, chain in enumerate(draws):
            axes.plot(steps, y(chain[steps]), color=_COLOURS[c % len(_COLOURS)], linewidth=0.5, alpha=0.8)
        label(axes, Scale.covering("draw", steps), y)
        axes.xaxis.label.set_text(judged)
    return sheet.captioned(
        "Draws in order, one colour a chain, for the slowest parameters and hyperparameters. Chains that have "
        "converged overlap in one even band; a chain that keeps to its own level suggests several modes."
    )
