"""The main job: calibrate without the failures, then with them.

Each step is remembered in the store under a name that says what it was computed from. Running the job again
on the same store therefore repeats nothing, and continues exactly where it stopped.
"""

import math
from typing import Any

import torch

from torchcal import host
from torchcal.analysis import emulator_check, informativeness, sensitivity
from torchcal.calibration import search
from torchcal.calibration.model import Model, make_basis
from torchcal.calibration.sampler import CalibrationSampler
from torchcal.emulator import sparse
from torchcal.jobs import choices
from torchcal.jobs.classification import NO_FAILURES, ClassifierStage, check_classifier, check_memory
from torchcal.jobs.context import Context, describe_draws
from torchcal.jobs.coupling import Coupled, Coupler
from torchcal.mcmc.chains import Chains, run_chains
from torchcal.mcmc.workers import Workers

_RULED_OUT = 0.25


def prepare_model(context: Context) -> Model:
    """Fit the emulator to the runs, or read that fit back."""
    job = context.job

    def fit() -> dict[str, Any]:
        model = Model(context.study, make_basis(context.study, job.store.device))
        search.check_weight(model, job.stream("weight"))
        job.monitor.begin("Fitting the emulator to the runs")
        workers = job.workers if model.components > 1 else Workers()
        return {"basis": vars(model.basis), "fitted": model.fit(context.seed("emulator"), workers)}

    job.store.remember("emulator", fit)
    model = context.fitted.model
    if not model.joint or not model.emulator_space.size:
        _ = model.at_mode  # once here, instead of once in every worker
    context.note(*model.emulator.correlation.notes, *model.errors.correlation.notes)
    if model.basis.truncation is not None:
        context.found["emulator.basis"] = model.basis.share
        context.note(
            f"The emulator uses {model.components} principal components, which keep {model.basis.share:.2%} of the "
            f"{len(context.study.outputs)} outputs' variance. The rest enters the likelihood as truncation error."
        )
    if model.basis.uncertainty is not None:
        context.note("Outputs missing from successful runs are imputed from the others, with their uncertainty.")
    if model.sparse:
        context.found["emulator.rank"] = rank = len(model.fitted["inducing"])
        runs = len(model.emulator.points)
        blocks = math.ceil(runs / sparse.block_size(int(model.rank), model.components))
        mean = "exact" if blocks == 1 else f"the average of exact means on {blocks} random blocks of them"
        context.note(
            f"The emulator is approximate: its covariance rests on {rank:,} of the {runs:,} successful runs, and its "
            f'mean is {mean}. emulator.approximation = "exact" uses them all in full.'
        )
    return model


def _sample_ordinary(context: Context, sampler: CalibrationSampler, time_share: float) -> Chains:
    """At least as long as a coupling that draws on these chains has asked for."""
    goal = context.job.store.remember("ordinary_goal", lambda: 0)
    context.job.monitor.begin("Sampling the ordinary posterior" + " further" * bool(goal))
    return run_chains("ordinary", sampler, context.plan(time_share, goal), context.job)


def calibrate(context: Context) -> dict[str, Any]:
    study, store = context.study, context.job.store
    context.choose(choices.for_model(study))
    if study.settings.sampler.coupling == "none" or study.success.all():
        check_memory(context, None)
        sampler = CalibrationSampler(prepare_model(context))
        if study.success.all():
            context.note(NO_FAILURES)
        _describe_posteriors(context, sampler, _sample_ordinary(context, sampler, 1.0), None)
        return context.outcome()

    options = check_classifier(context)
    sampler = CalibrationSampler(prepare_model(context))
    stage = ClassifierStage(context, options)
    while True:
        stage.sample(0.4)
        coupler = Coupler(context, stage, _sample_ordinary(context, sampler, 0.75))
        if stage.grow(coupler.error(None)) or (coupled := coupler.sample()) is None:
            continue
        if not stage.grow(error := coupler.error(coupled)):
            break
    stage.finish(error, refit=False)
    _describe_coupling(context, coupler, coupled)
    _describe_posteriors(context, sampler, coupler.ordinary, coupled)
    needed = {stage.name, store.get("outcome").get("bank") if "outcome" in store else None}
    for name in store.names():
        if name.startswith("bank.") and name not in needed:
            store.remove(name)
    return context.outcome()


def _describe_coupling(context: Context, coupler: Coupler, coupled: Coupled) -> None:
    measured = coupler.measured
    section = informativeness.summarise(measured, coupler.model, coupler.columns)
    context.summary |= {"informativeness": section, **coupled.summary}
    context.parts |= coupled.parts
    context.parts["informativeness"] = {k: host.to_numpy(v) for k, v in measured.items() if isinstance(v, torch.Tensor)}
    if measured["at_best_fit"] < _RULED_OUT:
        context.warnings.append(
            "The failures rule out the place where the data fit best: the best-fitting parameters are admissible "
            f"with probability {measured['at_best_fit']:.2f}, and {section['admissible_share']:.0%} of the ordinary "
            "posterior is. The emulator extrapolates there. Check whether those failures are real, and whether the "
            "simulator lacks something that the measurements show."
        )
    context.warnings += coupled.warnings
    context.note(*coupled.notes)
    context.judge("the calibration with the failures", coupled.verdicts, coupled.chains)


def _describe_posteriors(
    context: Context, sampler: CalibrationSampler, chains: Chains, coupled: Coupled | None
) -> None:
    study, job, model = context.study, context.job, sampler.model
    job.monitor.begin("Checking the emulator, and computing Sobol indices")
    free = chains.draws[:, : context.plan(1.0).draws]
    ordinary = Coupled(free, chains.verdicts if free.shape[1] == chains.length else sampler.diagnose(free), chains)
    context.judge(
        "the calibration that ignores the failures" if coupled else "the calibration", ordinary.verdicts, chains
    )
    coupled, tables = coupled or Coupled(ordinary.free, ordinary.verdicts), {}
    for name, posterior in (("ordinary", ordinary), ("coupled", coupled)):
        history = posterior.chains.history if posterior.chains else []
        draws = host.to_numpy(model.space.report(posterior.free))
        context.parts[name] = {"names": model.space.names, "draws": draws, "history": history}
        tables[name] = describe_draws(context.parts[name], posterior.verdicts)
    context.found |= {"sampler.draws": coupled.free.shape[1], "sampler.warmup": chains.warmup}

    values, rows, parameters = (
        model.space.values(coupled.free.flatten(0, 1)),
        tables["coupled"],
        model.theta_space.names,
    )
    context.parts["emulator_check"] = predicted = emulator_check.predictions(model, study, values)
    scores, warnings = emulator_check.summarise(study, predicted)
    context.warnings += warnings
    context.summary |= {
        "parameters": {name: rows[name] for name in parameters},
        "ignoring_failures": tables["ordinary"],
        "hyperparameters": {name: row for name, row in rows.items() if name not in parameters},
        "emulator": {"leave_one_out": scores},
    }
    if not model.joint:
        space = model.emulator_space
        fixed = space.to_native(model.fitted["values"].view(1, -1))[0].tolist()
        context.summary["emulator"]["fixed"] = {q.name: v for q, v in zip(space.quantities, fixed, strict=True)}
    columns, names = [*study.inputs, *study.parameters], [output.name for output in study.outputs]
    indices = sensitivity.of_outputs(model, columns, names, values, context.seed("outputs"), job.workers)
    context.summary.setdefault("sensitivity", {})["outputs"] = indices
