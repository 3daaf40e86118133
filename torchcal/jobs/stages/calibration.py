"""The paper's section 2: the emulator, and the posterior that ignores the failures."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchcal.calibration import search
from torchcal.calibration.cut import CutAccount
from torchcal.calibration.model import Model
from torchcal.calibration.prior_bounds import make_model
from torchcal.calibration.site_fitting import fit_sites, with_sites
from torchcal.calibration.surrogate_sampler import SurrogateSampler
from torchcal.calibration.sweep_state import SweepState
from torchcal.emulator.fitted import EmulatorAccount
from torchcal.emulator.fitting import fit_emulator, unfitted_emulator
from torchcal.jobs.context import Context, Remarks
from torchcal.jobs.stages.preparation import Prepared
from torchcal.mcmc.chains import Chains, run_chains, start_chains
from torchcal.mcmc.diagnostics import Diagnosis
from torchcal.results import stored
from torchcal.results.outcome import Draws
from torchcal.study import Study


@dataclass(frozen=True)
class FittedModel:
    study: Study
    model: Model
    sampler: SurrogateSampler
    account: EmulatorAccount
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
    """Fit the emulator to the runs, and any sites to the likelihood; or read those fits back."""
    job = context.job
    study = prepared.study
    if stored.EMULATOR not in job.store:
        search.check_weight(Model(study, unfitted_emulator(study, context.device)), job.stream("weight"))
        # The built-in emulator must know which of its settings were left on "auto".
        asked = context.study if study.settings.emulator.source == "gp" else study
        job.monitor.begin("Fitting the emulator to the runs" if study.has_runs else "Trying the emulator")
        emulator = fit_emulator(asked, context.device, context.seed("emulator"), job.workers)
        job.store.put(stored.EMULATOR, emulator.record())
    model, raised = make_model(study, stored.read_emulator(job.store, study))
    if model.emulator.sampled is None:
        model.emulator.posterior()  # once here, instead of once in every worker
    if model.likelihood.sites is not None and stored.SITES not in job.store:
        job.monitor.begin("Preparing the likelihood")
        job.store.put(stored.SITES, fit_sites(model, job.stream("sites")))
    model = with_sites(model, stored.read_sites(job.store))

    account = model.emulator.account(study)
    remarks = Remarks(chosen=account.chosen, found=account.found)
    remarks += context.note(*account.notes, *_notes_on_errors(model, raised))
    return FittedModel(study, model, SurrogateSampler(model), account, remarks)


def _notes_on_errors(model: Model, raised: dict[str, float]) -> list[str]:
    """On the discrepancy and the noise. `raised` has the upper bounds of their priors that are not the paper's."""
    notes = list(model.errors.correlation.notes)
    for key, bound in raised.items():
        notes.append(
            f"The default prior of {key} reaches up to {bound:g} times the output's sd, since the paper's could cut "
            'the posterior short here. discrepancy.priors = "paper" keeps that one.'
        )
    reduction = model.likelihood.reduction
    if reduction is not None and 0 < len(reduction.knots) < len(model.field.output.unique()):
        notes.append(
            f"There are so many positions that the discrepancy is interpolated from {len(reduction.knots):,} of them."
        )
    return notes


def sample_ordinary(context: Context, fitted: FittedModel, time_share: float) -> Posterior:
    """The chains run at least as long as `lengthen` has asked for."""
    goal = context.job.store.remember("ordinary_goal", int, lambda: 0)
    context.job.monitor.begin("Sampling the ordinary posterior" + " further" * bool(goal))
    chains = run_chains("ordinary", fitted.sampler, context.plan(time_share, goal), context.job)
    free = chains.draws[:, : context.plan().draws]
    return Posterior(
        free, chains.diagnoses if free.shape[1] == chains.length else fitted.sampler.diagnose(free), chains
    )


def surveyed_theta(context: Context, fitted: FittedModel) -> Tensor:
    """A rough sample of the ordinary posterior: the particles that its chains start from, on the unit cube."""
    chains = start_chains("ordinary", fitted.sampler, context.plan(), context.job)
    return fitted.model.theta_of(torch.cat([SweepState.from_state(state).particles for state in chains.states]))


def lengthen(context: Context, ordinary: Chains, factor: float) -> bool:
    """Ask for longer ordinary chains, unless their time is up."""
    if context.plan().draws is None and ordinary.out_of_time_at == context.job.max_minutes:
        return False
    context.job.store.put("ordinary_goal", math.ceil(ordinary.length * min(5.0, factor)))
    return True
