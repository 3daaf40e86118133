"""From the ordinary chains and a bank to the posterior that respects the failures."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

from torch import Tensor

from torchcal import host
from torchcal.analysis import informativeness
from torchcal.calibration import cut, thinning
from torchcal.calibration.paper import PaperSampler
from torchcal.calibration.sampler import CalibrationSampler
from torchcal.jobs.classification import ClassifierStage
from torchcal.jobs.context import Context
from torchcal.mcmc import tempering
from torchcal.mcmc.chains import Chains, Sampler, run_chains
from torchcal.mcmc.diagnostics import Diagnosis, describe_slowest, diagnose


@dataclass
class Coupled:
    """`chains x draws x size` free draws, with whatever their coupling adds to the outcome."""

    free: Tensor
    verdicts: list[Diagnosis]
    chains: Chains | None = None
    parts: dict[str, Any] = field(default_factory=dict)
    summary: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


class Coupler:
    """Measures B for one bank, and samples the study's coupling with it."""

    def __init__(self, context: Context, stage: ClassifierStage, ordinary: Chains) -> None:
        self.context, self.job, self.model = context, context.job, context.fitted.model
        self.stage, self.bank, self.ordinary, self.plan = stage, stage.bank, ordinary, context.plan(1.0)
        self.draws = ordinary.draws[:, : self.plan.draws]

        def measure() -> dict[str, Any]:
            self.job.monitor.begin("Measuring how much the failures rule out")
            measured = informativeness.measure(self.model, self.bank, self.draws.flatten(0, 1), self.job.workers)
            return measured | {"length": self.draws.shape[1]}

        self.measured = self.job.store.remember(self._name("matrix", context.revision), measure)
        index, length = self.measured["index"], self.measured.pop("length")  # the chains may have grown since
        self.measured["index"] = index // length * self.draws.shape[1] + index % length
        self.columns, self.weights = self.draws.flatten(0, 1)[self.measured["index"]], self.measured["column_means"]
        self.plentiful = bool(self.weights.sum() ** 2 > 50 * self.weights.square().sum())

    def _name(self, step: str, *more: int) -> str:
        return ".".join([self.stage.name.replace("bank", step), *map(str, more)])

    def error(self, coupled: Coupled | None) -> float:
        """The Monte Carlo error of p bar. B gives it, unless too few of its columns are admissible."""
        if self.plentiful:
            return float(self.measured["error"])
        if coupled is None:
            return 0.0
        return informativeness.coupled_error(self.model, self.bank, coupled.free.flatten(0, 1), self.job.workers)

    def sample(self) -> Coupled | None:
        """The coupled posterior; or None, having asked for longer ordinary chains."""
        coupling = self.context.study.settings.sampler.coupling
        if coupling == "marginal":
            return self._marginal()
        self.job.monitor.begin(f'Calibrating with the failures (coupling "{coupling}")')
        return self._cut() if coupling == "cut" else self._paper()

    def _sampler(self) -> CalibrationSampler:
        # Where p bar is small, a chain carries more bank members, so that it often finds another that admits it.
        typical = float(self.weights.square().sum() / self.weights.sum().clamp(min=1e-300))
        members = 4 * math.ceil(min(16, 0.6 / max(typical, 0.02)))
        return CalibrationSampler(self.model, self.bank, self.ordinary.states[0], self.columns, members)

    def _run(self, sampler: Sampler) -> Coupled:
        chains = run_chains(self._name("coupled"), sampler, self.plan, self.job)
        return Coupled(chains.draws[..., : self.model.space.size], chains.verdicts, chains)

    def _lengthen(self, factor: float) -> bool:
        """Ask for longer ordinary chains, unless their time is up."""
        if self.plan.draws is None and self.ordinary.out_of_time_at == self.job.max_minutes:
            return False
        self.job.store.put("ordinary_goal", math.ceil(self.ordinary.length * min(5.0, factor)))
        return True

    def _marginal(self) -> Coupled | None:
        store, route, ordinary = self.job.store, self._name("thinning"), self.ordinary
        if store.remember(route, lambda: float(self.weights.mean()) >= thinning.SMALLEST_SHARE):
            free = thinning.thin(self.model, self.bank, ordinary.draws, self.context.seed("thinning"))
            judge, count = CalibrationSampler(self.model), free.shape[1]
            starved = ordinary.length >= 100 and count < 0.3 * thinning.SMALLEST_SHARE * ordinary.length
            wanted = self.plan.draws or judge.fewest_draws
            if not starved and count < wanted and self._lengthen(0.05 + 1.05 * wanted / max(count, 1)):
                return None
            if not starved and count >= 4:
                free = free[:, : self.plan.draws].contiguous()
                verdicts = judge.diagnose(free)
                progress = min(verdict.progress for verdict in verdicts)
                slow = self.plan.draws is None and not all(verdict.converged for verdict in verdicts)
                return None if slow and self._lengthen(min(2, 1.15 / max(progress, 0.01))) else Coupled(free, verdicts)
            store.put(route, False)
        self.job.monitor.begin("Calibrating within the admissible region")
        return self._run(self._sampler())

    def _paper(self) -> Coupled:
        generator = self.job.stream("paper")
        if self.weights.sum() > 0:
            starts = self.columns[tempering.resample(self.weights.log(), 64, generator)]
        else:
            starts = self._sampler().start(8, generator)["free"]
        sampler = PaperSampler(self.model, self.bank, self.stage.chains.states, starts)
        coupled = self._run(sampler)
        assert coupled.chains is not None
        own = host.to_numpy(coupled.chains.draws[..., self.model.space.size :])
        coupled.parts["paper_classifier"] = {"names": sampler.classifier_names, "draws": own}
        if slowest := describe_slowest(diagnose(own, sampler.classifier_names), 3):
            coupled.warnings.append(
                f'Under coupling "paper" the classifier\'s own chain moves slowly: {slowest}. What that coupling '
                'converges to depends on this speed; "marginal" does not.'
            )
        return coupled

    def _cut(self) -> Coupled | None:
        name = self._name("cut", self.draws.shape[1])
        sampler = self._sampler()
        account = self.job.store.remember(name, lambda: cut.sample_cut(sampler, self.draws, self.job))
        verdicts = [
            replace(
                v, ess_bulk=cut.effective_size(account, v.ess_bulk), ess_tail=cut.effective_size(account, v.ess_tail)
            )
            for v in self.ordinary.verdicts
        ]
        # The draws are resampled, so more precision can only come from the ordinary chains.
        progress = min(verdict.progress for verdict in verdicts)
        if account["resampled"] > account["inner_chains"]:
            progress = min(progress, 1.3 * self.draws.shape[1] * account["efficiency"] / sampler.fewest_draws)
        if progress < 1 and self.plan.draws is None and self._lengthen(1.2 / max(progress, 0.01)):
            return None
        coupled = Coupled(account.pop("free"), verdicts, summary={"cut": account})
        if account["empty"]:
            coupled.notes.append(
                f"{account['empty']:,} of the {len(self.bank):,} realisations admit nothing, and are dropped."
            )
        return coupled
