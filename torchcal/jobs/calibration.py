"""The main job: calibrate without the failures, then with them.

Each step is remembered in the store under a name that says what it was computed from. Running the job again
on the same store therefore repeats nothing, and continues exactly where it stopped.
"""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchcal import host
from torchcal.analysis import emulator_check, informativeness, sensitivity
from torchcal.calibration import cut, search
from torchcal.calibration.model import Model, make_basis
from torchcal.calibration.paper import PaperSampler
from torchcal.calibration.sampler import CalibrationSampler
from torchcal.classifiers.admissibility import Bank
from torchcal.jobs import choices
from torchcal.jobs.classification import NO_FAILURES, ClassifierStage, check_classifier, check_memory
from torchcal.jobs.context import Context, describe_draws, reported
from torchcal.mcmc import tempering
from torchcal.mcmc.chains import Chains, Plan, run_chains
from torchcal.mcmc.diagnostics import Diagnosis, describe_slowest, diagnose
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
        context.note(
            f"The emulator is approximate: all {len(model.emulator.points):,} successful runs inform {rank:,} inducing "
            'runs. emulator.approximation = "exact" uses them in full.'
        )
    return model


def _plan(context: Context, time_share: float, fewest: int = 0) -> Plan:
    settings = context.study.settings.sampler
    warmup, draws = (None if value == "auto" else int(value) for value in (settings.warmup, settings.draws))
    return Plan(warmup, draws, time_share, fewest)


class Coupled:
    """The posterior that respects the failures, by whichever coupling the study asks for."""

    def __init__(
        self, context: Context, model: Model, stage: ClassifierStage, ordinary: Chains, measured: dict[str, Any]
    ) -> None:
        self.context, self.model, self.stage, self.ordinary = context, model, stage, ordinary
        self.chains: Chains | None = None
        self.pool, self.weights = ordinary.draws.flatten(0, 1)[measured["index"]], measured["column_means"]
        # Where p bar is small, a chain carries more bank members, so that it often finds another that admits it.
        typical = float(self.weights.square().sum() / self.weights.sum().clamp(min=1e-300))
        members = 4 * math.ceil(min(16, 0.6 / max(typical, 0.02)))
        self.sampler = CalibrationSampler(model, stage.bank, ordinary.states[0], self.pool, members)
        coupling = context.study.settings.sampler.coupling
        context.job.monitor.begin(f'Calibrating with the failures (coupling "{coupling}")')
        self.account: dict[str, Any] | None = None
        self.extra: dict[str, Any] = {}
        {"marginal": self._marginal, "cut": self._cut, "paper": self._paper}[coupling]()

    def _run(self, sampler: Any) -> None:
        name = self.stage.name.replace("bank", "coupled")
        self.chains = run_chains(name, sampler, _plan(self.context, 1.0), self.context.job)
        self.free, self.verdicts = self.chains.draws[..., : self.model.space.size], self.chains.verdicts

    def _marginal(self) -> None:
        self._run(self.sampler)

    def _paper(self) -> None:
        generator = self.context.job.stream("paper")
        if self.weights.sum() > 0:
            starts = self.pool[tempering.resample(self.weights.log(), 64, generator)]
        else:
            starts = self.sampler.start(8, generator)["free"]
        sampler = PaperSampler(self.model, self.stage.bank, self.stage.chains.states, starts)
        self._run(sampler)
        assert self.chains is not None
        own = host.to_numpy(self.chains.draws[..., self.model.space.size :])
        self.extra["paper_classifier"] = {"names": sampler.classifier_names, "draws": own}
        if slowest := describe_slowest(diagnose(own, sampler.classifier_names), 3):
            self.extra["warning"] = (
                f'Under coupling "paper" the classifier\'s own chain moves slowly: {slowest}. What that coupling '
                'converges to depends on this speed; "marginal" does not.'
            )

    def _cut(self) -> None:
        job, ordinary = self.context.job, self.ordinary
        name = f"{self.stage.name.replace('bank', 'cut')}.{ordinary.length}"
        self.account = account = job.store.remember(name, lambda: cut.sample_cut(self.sampler, ordinary.draws, job))
        self.free = account["free"]
        self.verdicts = [
            replace(
                v, ess_bulk=cut.effective_size(account, v.ess_bulk), ess_tail=cut.effective_size(account, v.ess_tail)
            )
            for v in ordinary.verdicts
        ]

    def wants_longer_ordinary(self) -> bool:
        """The cut draws are resampled, so their precision can only come from the ordinary chains."""
        job, progress = self.context.job, min(verdict.progress for verdict in self.verdicts)
        if self.account is None or progress >= 1 or _plan(self.context, 1.0).draws is not None:
            return False
        if job.seconds > 40 * job.max_minutes or self.ordinary.out_of_time_at == job.max_minutes:
            return False
        job.store.put("ordinary_goal", math.ceil(self.ordinary.length * min(4.0, 1.2 / max(progress, 0.01))))
        return True


def calibrate(context: Context) -> dict[str, Any]:
    study, job = context.study, context.job
    context.choose(choices.for_model(study))
    coupling = study.settings.sampler.coupling != "none" and not study.success.all()
    options = check_classifier(context) if coupling else check_memory(context, None)  # type: ignore[func-returns-value]
    model = prepare_model(context)
    sampler = CalibrationSampler(model)
    if study.success.all():
        context.note(NO_FAILURES)

    def sample_ordinary(time_share: float) -> Chains:
        job.monitor.begin("Calibrating without the failures" if coupling else "Calibrating")
        fewest = job.store.remember("ordinary_goal", lambda: 0)
        return run_chains("ordinary", sampler, _plan(context, time_share, fewest), job)

    if not coupling:
        ordinary = sample_ordinary(1.0)
        free, verdicts, history = ordinary.draws, ordinary.verdicts, []
        context.judge("the calibration", verdicts, ordinary)
    else:
        stage = ClassifierStage(context, options)
        while True:
            bank = stage.sample(0.4)[1]
            ordinary = sample_ordinary(0.7)
            measured = _measure(context, model, bank, f"{stage.name}.{ordinary.length}", ordinary.draws)
            if stage.grow(measured["error"] * _plentiful(measured)):
                continue
            coupled = Coupled(context, model, stage, ordinary, measured)
            if coupled.wants_longer_ordinary():
                continue
            error = (
                measured["error"]
                if _plentiful(measured)
                else informativeness.coupled_error(model, bank, coupled.free.flatten(0, 1), job.workers)
            )
            if not stage.grow(error):
                break
        free, verdicts, history = coupled.free, coupled.verdicts, coupled.chains.history if coupled.chains else []
        context.judge("the calibration with the failures", verdicts, coupled.chains)
        context.judge("the calibration that ignores the failures", ordinary.verdicts, ordinary)
        stage.finish(error, refit=False)
        _describe_coupling(context, coupled, measured)
    _describe_posteriors(context, model, reported(sampler, ordinary), ordinary.verdicts, free, verdicts)
    context.parts["coupled"]["history"] = history
    context.found |= {"sampler.draws": free.shape[1], "sampler.warmup": ordinary.warmup}
    outcome = context.outcome()
    for name in job.store.names():  # what a bank that has since grown was used for
        if (
            coupling
            and name.split(".")[0] in ("bank", "coupled", "cut", "matrix")
            and name.split(".")[1:3] != stage.name.split(".")[1:]
        ):
            if "outcome" not in job.store:
                job.store.remove(name)
    return outcome


def _measure(context: Context, model: Model, bank: Bank, name: str, ordinary: Tensor) -> dict[str, Any]:
    def compute() -> dict[str, Any]:
        context.job.monitor.begin("Measuring how much the failures rule out")
        return informativeness.measure(model, bank, ordinary.flatten(0, 1), context.job.workers)

    measured: dict[str, Any] = context.job.store.remember(name.replace("bank", "matrix"), compute)
    return measured


def _plentiful(measured: dict[str, Any]) -> bool:
    """Whether enough ordinary draws are admissible for their weights to stand for the coupled posterior."""
    weights = measured["column_means"]
    return bool(weights.sum() ** 2 > 50 * weights.square().sum())


def _describe_coupling(context: Context, coupled: Coupled, measured: dict[str, Any]) -> None:
    section = informativeness.summarise(measured, coupled.model, coupled.ordinary.draws.flatten(0, 1))
    context.summary["informativeness"] = section
    context.parts["informativeness"] = {
        key: host.to_numpy(v) for key, v in measured.items() if isinstance(v, torch.Tensor)
    }
    if measured["at_best_fit"] < _RULED_OUT:
        context.warnings.append(
            "The failures rule out the place where the data fit best: the best-fitting parameters are admissible "
            f"with probability {measured['at_best_fit']:.2f}, and {section['admissible_share']:.0%} of the ordinary "
            "posterior is. The emulator extrapolates there. Check whether those failures are real, and whether the "
            "simulator lacks something that the measurements show."
        )
    if "warning" in coupled.extra:
        context.warnings.append(coupled.extra.pop("warning"))
    context.parts |= coupled.extra
    if account := coupled.account:
        context.summary["cut"] = {key: value for key, value in account.items() if key != "free"}
        if account["empty"]:
            context.note(
                f"{account['empty']:,} of the {len(coupled.stage.bank):,} realisations admit nothing, and are dropped."
            )


def _describe_posteriors(
    context: Context,
    model: Model,
    ordinary: dict[str, Any],
    ordinary_verdicts: list[Diagnosis],
    free: Tensor,
    verdicts: list[Diagnosis],
) -> None:
    study, job = context.study, context.job
    job.monitor.begin("Checking the emulator, and computing Sobol indices")
    coupled = {"names": model.space.names, "draws": host.to_numpy(model.space.report(free))}
    values, rows, parameters = (
        model.space.values(free.flatten(0, 1)),
        describe_draws(coupled, verdicts),
        model.theta_space.names,
    )
    predicted = emulator_check.predictions(model, study, values)
    scores, warnings = emulator_check.summarise(study, predicted)
    context.warnings += warnings
    context.parts |= {"coupled": coupled, "ordinary": ordinary, "emulator_check": predicted}
    context.summary |= {
        "parameters": {name: rows[name] for name in parameters},
        "ignoring_failures": describe_draws(ordinary, ordinary_verdicts),
        "hyperparameters": {name: row for name, row in rows.items() if name not in parameters},
        "emulator": {"leave_one_out": scores},
    }
    if not model.joint:
        fixed = model.emulator_space.to_native(model.fitted["values"].view(1, -1))[0].tolist()
        context.summary["emulator"]["fixed"] = {
            q.name: v for q, v in zip(model.emulator_space.quantities, fixed, strict=True)
        }
    columns, names = [*study.inputs, *study.parameters], [output.name for output in study.outputs]
    indices = sensitivity.of_outputs(model, columns, names, values, context.seed("outputs"), job.workers)
    context.summary.setdefault("sensitivity", {})["outputs"] = indices
