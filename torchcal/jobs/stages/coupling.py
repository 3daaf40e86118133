"""The paper's section 4: from the ordinary chains and a bank to the posterior that respects the failures.

The *ordinary* posterior ignores the failures. The *bank* holds posterior draws of the classifier, its realisations, and
*p bar* is the share of them that admit a theta. The matrix B says which realisation admits which ordinary draw. There
are three couplings:

- "marginal" is the ordinary posterior times p bar, normalised once.
- "cut" restricts the ordinary posterior to what each realisation admits, and gives the realisations equal weights.
- "paper" is the paper's Algorithm 2, in which the classifier's chain moves together with theta.
"""

import math
from dataclasses import dataclass, replace

from torch import Tensor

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

_PLENTIFUL = 50  # effective columns of B. With fewer, an average over them says little of the coupled posterior.
_MANY_REALISATIONS = 0.1  # the effective share of the bank below which "marginal" rests on a few odd realisations

# Rejection sampling is given up if it keeps under this share of the least that B promised. That is judged only on
# chains long enough for it not to be chance.
_STARVED = 0.3
_FEWEST_DRAWS_TO_JUDGE = 100
_FEWEST_ADMITTED = 4  # in each chain: split R-hat needs two in each half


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
    """The name under which a step is stored. It includes the bank's, so that a larger bank has the step done again."""
    return ".".join([failures.name.replace("bank", step), *map(str, more)])


def measure_overlap(context: Context, fitted: FittedModel, ordinary: Posterior, failures: Failures) -> Overlap:
    """Compute the matrix B, or read it from the store."""

    def measure() -> AdmissibilityMatrix:
        context.job.monitor.begin("Measuring how much the failures rule out")
        return informativeness.measure(fitted.model, failures.bank, ordinary.free, context.job.workers)

    matrix = context.job.store.remember(_name(failures, "matrix", context.revision), AdmissibilityMatrix, measure)
    return Overlap(fitted.model, ordinary, failures, matrix)


def bank_error(context: Context, overlap: Overlap, coupled: Posterior | None) -> float:
    """The Monte Carlo error of p bar. B gives it, unless too few of its columns are admissible.

    In that case it is measured on the `coupled` draws, and is taken for 0 until there are any.
    """
    if overlap.matrix.effective_columns > _PLENTIFUL:
        return overlap.matrix.error
    if coupled is None:
        return 0.0
    draws = coupled.free.flatten(0, 1)
    return informativeness.coupled_error(overlap.model, overlap.failures.bank, draws, context.job.workers)


def couple(context: Context, overlap: Overlap) -> Posterior | None:
    """The posterior under the study's coupling; or None, having asked for longer ordinary chains."""
    coupling = context.study.settings.sampler.coupling
    automatic = coupling == "auto"
    reason = ""
    if automatic:
        # Remembered, so that a job which is extended keeps its coupling.
        name = _name(overlap.failures, "auto")
        reason = context.job.store.remember(name, str, lambda: _against_marginal(overlap.matrix))
        coupling = "cut" if reason else "marginal"
    if coupling != "marginal":
        context.job.monitor.begin(f'Calibrating with the failures (coupling "{coupling}")')
    sample = {"marginal": _marginal, "cut": _cut, "paper": _paper}[coupling]
    coupled = sample(context, overlap)
    if coupled is None or not automatic:
        return coupled
    remarks = context.choose({"sampler.coupling": coupling})
    if reason:
        remarks += context.note(reason)
    return replace(coupled, remarks=remarks + coupled.remarks)


def _against_marginal(matrix: AdmissibilityMatrix) -> str:
    """Why "marginal" would mislead, or nothing if it would not.

    It weighs each realisation by the share of the ordinary posterior that it admits. Where the best fit lies deep
    among the failures, the few realisations with an island there take all the weight.
    """
    share = matrix.effective_row_share
    chance = matrix.weighted_p_admissible
    if share < _MANY_REALISATIONS:
        fault = f"would rest on {share:.1%} of the classifier's realisations"
    elif chance < PROBABLY:
        fault = f"would give draws that are admissible with probability {chance:.2f}"
    else:
        return ""
    return f'The coupling is "cut", which gives every realisation the same weight, since "marginal" {fault}.'


def _gated_sampler(overlap: Overlap) -> CalibrationSampler:
    """A sampler whose chains carry some of the bank's realisations, and stay where one of those admits them."""
    # Where p bar is small a chain carries more, so that it often finds another that admits it: about 2.4 / p bar, as
    # a multiple of four up to 64.
    p_admissible = max(overlap.matrix.weighted_p_admissible, 0.02)
    members = 4 * math.ceil(min(16, 0.6 / p_admissible))
    hints = overlap.matrix.columns(overlap.ordinary.free)
    return CalibrationSampler(overlap.model, overlap.failures.bank, overlap.chains.states[0], hints, members)


def _run(context: Context, overlap: Overlap, sampler: Sampler) -> Posterior:
    """Run the coupled chains. Any columns after the model's own are the classifier's, and are left out."""
    chains = run_chains(_name(overlap.failures, "coupled"), sampler, context.plan(), context.job)
    return Posterior(chains.draws[..., : overlap.model.space.size], chains.diagnoses, chains)


def _marginal(context: Context, overlap: Overlap) -> Posterior | None:
    """By rejection sampling of the ordinary draws if enough of them are admissible, and otherwise by new chains."""
    store = context.job.store
    ordinary = overlap.chains
    route = _name(overlap.failures, "thinning")  # the stored name of whether rejection sampling is used
    if store.remember(route, bool, lambda: float(overlap.matrix.column_means.mean()) >= rejection.SMALLEST_SHARE):
        free = rejection.admitted_draws(overlap.model, overlap.failures.bank, ordinary.draws, context.seed("thinning"))
        admitted = free.shape[1]
        too_few = admitted < _STARVED * rejection.SMALLEST_SHARE * ordinary.length
        starved = too_few and ordinary.length >= _FEWEST_DRAWS_TO_JUDGE
        if not starved:
            sampler = CalibrationSampler(overlap.model)
            wanted = context.plan().draws or sampler.fewest_draws
            if admitted < wanted and lengthen(context, ordinary, 0.05 + 1.05 * wanted / max(admitted, 1)):
                return None
            if admitted >= _FEWEST_ADMITTED:
                return _accept_or_lengthen(context, ordinary, sampler, free)
        store.put(route, False)
    context.job.monitor.begin("Calibrating within the admissible region")
    return _run(context, overlap, _gated_sampler(overlap))


def _accept_or_lengthen(
    context: Context, ordinary: Chains, sampler: CalibrationSampler, admitted: Tensor
) -> Posterior | None:
    """The admitted draws as the posterior; or None, having asked for longer ordinary chains to make them converge."""
    draws = context.plan().draws
    admitted = admitted[:, :draws].contiguous()
    verdicts = sampler.diagnose(admitted)
    if draws is None and not all(verdict.converged for verdict in verdicts):
        progress = min(verdict.progress for verdict in verdicts)
        if lengthen(context, ordinary, min(2, 1.15 / max(progress, 0.01))):
            return None
    return Posterior(admitted, verdicts)


def _paper(context: Context, overlap: Overlap) -> Posterior:
    """The paper's Algorithm 2. It starts from ordinary draws resampled by p bar, if any of those is admissible."""
    generator = context.job.stream("paper")
    p_admissible = overlap.matrix.column_means
    if p_admissible.sum() > 0:
        starts = overlap.matrix.columns(overlap.ordinary.free)[tempering.resample(p_admissible.log(), 64, generator)]
    else:
        starts = _gated_sampler(overlap).start(8, generator)["free"]
    sampler = PaperSampler(overlap.model, overlap.failures.bank, overlap.failures.chains.states, starts)
    coupled = _run(context, overlap, sampler)

    assert coupled.chains is not None
    classifier = Draws(sampler.classifier_names, host.to_numpy(coupled.chains.draws[..., overlap.model.space.size :]))
    slowest = describe_slowest(diagnose(classifier.draws, classifier.names), 3)
    remarks = Remarks()
    if slowest:
        warning = (
            f'Under coupling "paper" the classifier\'s own chain moves slowly: {slowest}. What that coupling '
            'converges to depends on this speed; "marginal" does not.'
        )
        remarks = Remarks(warnings=(warning,))
    return replace(coupled, paper_classifier=classifier, remarks=remarks)


def _cut(context: Context, overlap: Overlap) -> Posterior | None:
    """The cut posterior. Its diagnoses are the ordinary chains', with the effective sizes that resampling leaves."""
    ordinary = overlap.ordinary.free
    sampler = _gated_sampler(overlap)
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

    remarks = Remarks()
    if drawn.empty:
        size = len(overlap.failures.bank)
        remarks = context.note(f"{drawn.empty:,} of the {size:,} realisations admit nothing, and are dropped.")
    return Posterior(drawn.free, verdicts, cut=drawn.account, remarks=remarks)
