"""The paper's section 2: the emulator, and the posterior that ignores the failures."""

import math
from dataclasses import dataclass

from torch import Tensor

from torchcal.calibration import search
from torchcal.calibration.ceilings import make_model
from torchcal.calibration.cut import CutAccount
from torchcal.calibration.hastened import HastenedSampler
from torchcal.calibration.model import Model
from torchcal.emulator.account import account
from torchcal.emulator.basis import make_basis
from torchcal.emulator.emulator import Emulator, EmulatorFit
from torchcal.emulator.fitting import fit_emulator
from torchcal.jobs.context import Context, Remarks
from torchcal.jobs.stages.preparation import Prepared
from torchcal.mcmc.chains import Chains, run_chains
from torchcal.mcmc.diagnostics import Diagnosis
from torchcal.results import stored
from torchcal.results.outcome import Draws
from torchcal.study import Study


@dataclass(frozen=True)
class FittedModel:
    study: Study
    model: Model
    sampler: HastenedSampler
    remarks: Remarks


@dataclass(frozen=True)
class Posterior:
    """`chains x draws x size` free draws, with whatever their coupling adds to the outcome.

    Attributes:
        chains: those that the draws are the start of. None if they were picked from the ordinary ones.
    """

    free: Tensor
    verdicts: list[Diagnosis]
    chains: Chains | None = None
    cut: CutAccount | None = None
    paper_classifier: Draws | None = None
    remarks: Remarks = Remarks()


def fit_model(context: Context, prepared: Prepared) -> FittedModel:
    """Fit the emulator to the runs, or read that fit back."""
    job, study = context.job, prepared.study
    if stored.EMULATOR not in job.store:
        unfitted = Emulator(study, make_basis(study, context.device))
        search.check_weight(Model(study, unfitted), job.stream("weight"))
        job.monitor.begin("Fitting the emulator to the runs")
        emulator = fit_emulator(context.study, context.device, context.seed("emulator"), job.workers)
        job.store.put(stored.EMULATOR, EmulatorFit(emulator.basis, emulator.estimate, emulator.form))
    model, raised = make_model(study, stored.read_emulator(job.store, study))
    if not model.emulator.sampled:
        model.emulator.conditioned()  # once here, instead of once in every worker
    remarks = context.note(*model.emulator.correlation.notes, *model.errors.correlation.notes)
    for key, top in raised.items():
        remarks += context.note(
            f"The default prior of {key} reaches up to {top:g} times the output's sd, since the paper's could cut the "
            'posterior short here. discrepancy.priors = "paper" keeps that one.'
        )
    if (reduction := model.reduction) and 0 < len(reduction.knots) < len(model.field.output.unique()):
        remarks += context.note(
            f"There are so many positions that the discrepancy is interpolated from {len(reduction.knots):,} of them."
        )
    found, notes = account(study, model.emulator)
    if model.emulator.form.at_mode:  # so that the result's study gives the same model again
        remarks += Remarks(chosen={"emulator.fit": "runs_only"})
    return FittedModel(study, model, HastenedSampler(model), remarks + Remarks(found=found) + context.note(*notes))


def sample_ordinary(context: Context, fitted: FittedModel, time_share: float) -> Posterior:
    """The chains run at least as long as `lengthen` has asked for."""
    goal = context.job.store.remember("ordinary_goal", int, lambda: 0)
    context.job.monitor.begin("Sampling the ordinary posterior" + " further" * bool(goal))
    chains = run_chains("ordinary", fitted.sampler, context.plan(time_share, goal), context.job)
    free = chains.draws[:, : context.plan().draws]
    return Posterior(
        free, chains.diagnoses if free.shape[1] == chains.length else fitted.sampler.diagnose(free), chains
    )


def lengthen(context: Context, ordinary: Chains, factor: float) -> bool:
    """Ask for longer ordinary chains, unless their time is up."""
    if context.plan().draws is None and ordinary.out_of_time_at == context.job.max_minutes:
        return False
    context.job.store.put("ordinary_goal", math.ceil(ordinary.length * min(5.0, factor)))
    return True
