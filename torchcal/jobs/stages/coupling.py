"""The paper's section 4: from the ordinary chains and a bank to the posterior that respects the failures."""

import math
from dataclasses import dataclass, replace

from torchcal import host
from torchcal.analysis import informativeness
from torchcal.analysis.informativeness import AdmissibilityMatrix
from torchcal.calibration import cut, rejection
from torchcal.calibration.model import Model
from torchcal.calibration.paper import PaperSampler
from torchcal.calibration.sampler import CalibrationSampler
from torchcal.checks.failures import PROBABLY
from torchcal.jobs.context import Context, Remarks
from torchcal.jobs.stages.calibration import FittedModel, Posterior, lengthen
from torchcal.jobs.stages.classification import Failures
from torchcal.mcmc import tempering
from torchcal.mcmc.chains import Chains, Sampler, run_chains
from torchcal.mcmc.diagnostics import describe_slowest, diagnose
from torchcal.results.outcome import Draws

_PLENTIFUL = 50  # effective columns of B
_MANY_REALISATIONS = 0.1  # as a share of the bank


@dataclass(frozen=True)
class Overlap:
    """The two separate fits, and the matrix B of one against the other."""

    model: Model
    ordinary: Posterior
    failures: Failures
    matrix: AdmissibilityMatrix

    @property
    def chains(self) -> Chains:
        assert self.ordinary.chains is not None
        return self.ordinary.chains


def _name(failures: Failures, step: str, *more: int) -> str:
    return ".".join([failures.name.replace("bank", step), *map(str, more)])


def measure_overlap(context: Context, fitted: FittedModel, ordinary: Posterior, failures: Failures) -> Overlap:
    def measure() -> AdmissibilityMatrix:
        context.job.monitor.begin("Measuring how much the failures rule out")
        return informativeness.measure(fitted.model, failures.bank, ordinary.free, context.job.workers)

    matrix = context.job.store.remember(_name(failures, "matrix", context.revision), AdmissibilityMatrix, measure)
    return Overlap(fitted.model, ordinary, failures, matrix)


def bank_error(context: Context, overlap: Overlap, coupled: Posterior | None) -> float:
    """The Monte Carlo error of p bar. B gives it, unless too few of its columns are admissible."""
    if overlap.matrix.effective_columns > _PLENTIFUL:
        return overlap.matrix.error
    if coupled is None:
        return 0.0
    draws = coupled.free.flatten(0, 1)
    return informativeness.coupled_error(overlap.model, overlap.failures.bank, draws, context.job.workers)


def couple(context: Context, overlap: Overlap) -> Posterior | None:
    """The posterior under the study's coupling; or None, having asked for longer ordinary chains."""
    coupling, reason = context.study.settings.sampler.coupling, None
    if automatic := coupling == "auto":
        # Remembered, so that a job which is extended keeps its coupling.
        reason = context.job.store.remember(
            _name(overlap.failures, "auto"), str, lambda: _against_marginal(overlap.matrix)
        )
        coupling = "cut" if reason else "marginal"
    if coupling != "marginal":
        context.job.monitor.begin(f'Calibrating with the failures (coupling "{coupling}")')
    coupled = {"marginal": _marginal, "cut": _cut, "paper": _paper}[coupling](context, overlap)
    if coupled is None or not automatic:
        return coupled
    remarks = context.choose({"sampler.coupling": coupling}) + context.note(*filter(None, [reason]))
    return replace(coupled, remarks=remarks + coupled.remarks)


def _against_marginal(matrix: AdmissibilityMatrix) -> str:
    """Why "marginal" would mislead, or nothing if it would not.

    It weighs each realisation by the share of the ordinary posterior that it admits. Where the best fit lies deep
    among the failures, the few realisations with an island there take all the weight.
    """
    rows, columns = matrix.row_means, matrix.column_means
    share = float(rows.mean() ** 2 / rows.square().mean().clamp(min=1e-300))
    chance = float(columns.square().sum() / columns.sum().clamp(min=1e-300))
    if share < _MANY_REALISATIONS:
        fault = f"would rest on {share:.1%} of the classifier's realisations"
    elif chance < PROBABLY:
        fault = f"would give draws that are admissible with probability {chance:.2f}"
    else:
        return ""
    return f'The coupling is "cut", which gives every realisation the same weight, since "marginal" {fault}.'


def _gated_sampler(overlap: Overlap) -> CalibrationSampler:
    # Where p bar is small, a chain carries more bank members, so that it often finds another that admits it.
    weights, hints = overlap.matrix.column_means, overlap.matrix.columns(overlap.ordinary.free)
    typical = float(weights.square().sum() / weights.sum().clamp(min=1e-300))
    members = 4 * math.ceil(min(16, 0.6 / max(typical, 0.02)))
    return CalibrationSampler(overlap.model, overlap.failures.bank, overlap.chains.states[0], hints, members)


def _run(context: Context, overlap: Overlap, sampler: Sampler) -> Posterior:
    chains = run_chains(_name(overlap.failures, "coupled"), sampler, context.plan(), context.job)
    return Posterior(chains.draws[..., : overlap.model.space.size], chains.diagnoses, chains)


def _marginal(context: Context, overlap: Overlap) -> Posterior | None:
    store, route, draws = context.job.store, _name(overlap.failures, "thinning"), context.plan().draws
    model, ordinary = overlap.model, overlap.chains
    if store.remember(route, bool, lambda: float(overlap.matrix.column_means.mean()) >= rejection.SMALLEST_SHARE):
        free = rejection.admitted_draws(model, overlap.failures.bank, ordinary.draws, context.seed("thinning"))
        judge, count = CalibrationSampler(model), free.shape[1]
        starved = ordinary.length >= 100 and count < 0.3 * rejection.SMALLEST_SHARE * ordinary.length
        wanted = draws or judge.fewest_draws
        if not starved and count < wanted and lengthen(context, ordinary, 0.05 + 1.05 * wanted / max(count, 1)):
            return None
        if not starved and count >= 4:
            free = free[:, :draws].contiguous()
            verdicts = judge.diagnose(free)
            factor = min(2, 1.15 / max(min(verdict.progress for verdict in verdicts), 0.01))
            slow = draws is None and not all(verdict.converged for verdict in verdicts)
            return None if slow and lengthen(context, ordinary, factor) else Posterior(free, verdicts)
        store.put(route, False)
    context.job.monitor.begin("Calibrating within the admissible region")
    return _run(context, overlap, _gated_sampler(overlap))


def _paper(context: Context, overlap: Overlap) -> Posterior:
    generator, weights = context.job.stream("paper"), overlap.matrix.column_means
    if weights.sum() > 0:
        starts = overlap.matrix.columns(overlap.ordinary.free)[tempering.resample(weights.log(), 64, generator)]
    else:
        starts = _gated_sampler(overlap).start(8, generator)["free"]
    sampler = PaperSampler(overlap.model, overlap.failures.bank, overlap.failures.chains.states, starts)
    coupled = _run(context, overlap, sampler)
    assert coupled.chains is not None
    own = Draws(sampler.classifier_names, host.to_numpy(coupled.chains.draws[..., overlap.model.space.size :]))
    slowest = describe_slowest(diagnose(own.draws, own.names), 3)
    warning = (
        f'Under coupling "paper" the classifier\'s own chain moves slowly: {slowest}. What that coupling '
        'converges to depends on this speed; "marginal" does not.'
    )
    return replace(coupled, paper_classifier=own, remarks=Remarks(warnings=(warning,) * bool(slowest)))


def _cut(context: Context, overlap: Overlap) -> Posterior | None:
    ordinary, sampler = overlap.ordinary.free, _gated_sampler(overlap)
    name = _name(overlap.failures, "cut", ordinary.shape[1])
    drawn = context.job.store.remember(name, cut.Cut, lambda: cut.sample_cut(sampler, ordinary, context.job))
    verdicts = [
        replace(v, ess_bulk=drawn.effective_size(v.ess_bulk), ess_tail=drawn.effective_size(v.ess_tail))
        for v in overlap.chains.diagnoses
    ]
    # The draws are resampled, so more precision can only come from the ordinary chains.
    progress = min(verdict.progress for verdict in verdicts)
    if drawn.resampled > drawn.inner_chains:
        progress = min(progress, 1.3 * ordinary.shape[1] * drawn.efficiency / sampler.fewest_draws)
    if progress < 1 and context.plan().draws is None and lengthen(context, overlap.chains, 1.2 / max(progress, 0.01)):
        return None
    note = f"{drawn.empty:,} of the {len(overlap.failures.bank):,} realisations admit nothing, and are dropped."
    return Posterior(drawn.free, verdicts, cut=drawn.account, remarks=context.note(*[note] * bool(drawn.empty)))
