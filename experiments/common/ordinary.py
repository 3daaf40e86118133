"""The ordinary stage alone, in one process, measured in processor seconds."""

import time
from dataclasses import dataclass

import torch

from torchcal import process
from torchcal.calibration.model import Model
from torchcal.jobs.context import Context
from torchcal.jobs.stages.calibration import fit_model
from torchcal.jobs.stages.preparation import prepare
from torchcal.mcmc.chains import Chains, Job, Monitor, Plan, Sampler, run_chains
from torchcal.mcmc.store import Store
from torchcal.mcmc.workers import Workers
from torchcal.study import Study


@dataclass(frozen=True)
class Sampled:
    """`seconds` are processor seconds, from the survey to the last draw."""

    chains: Chains
    seconds: float

    @property
    def slowest_ess(self) -> float:
        return min(d.ess_bulk for d in self.chains.diagnoses if d.is_parameter)

    @property
    def row(self) -> dict[str, float]:
        parameters = [d for d in self.chains.diagnoses if d.is_parameter]
        return {
            "converged": all(d.converged for d in self.chains.diagnoses),
            "cpu_seconds": round(self.seconds, 1),
            "draws": self.chains.length,
            "slowest_ess": round(self.slowest_ess),
            "worst_r_hat": round(max(d.r_hat for d in parameters), 4),
            "divergences": self.chains.total("divergences"),
        }


def _job(seed: int, minutes: float) -> Job:
    """Four chains in two groups, as on two cores."""
    return Job(Store(None, torch.device("cpu")), Workers(), Monitor(), seed, 4, 2, minutes)


@torch.no_grad()
def fitted_model(study: Study, seed: int) -> tuple[Model, float]:
    """The model that a job with this seed has, and the processor seconds that its emulator took."""
    process.reuse_memory()
    start = time.process_time()
    context = Context(study.with_settings({"sampler.coupling": "none"}), _job(seed, 60), "calibrate", 0, local=True)
    return fit_model(context, prepare(context)).model, time.process_time() - start


@torch.no_grad()
def sample(sampler: Sampler, seed: int, minutes: float = 60, draws: int | None = None) -> Sampled:
    """Run until the chains have converged, have so many draws each, or have taken so many minutes."""
    start = time.process_time()
    chains = run_chains("ordinary", sampler, Plan(draws=draws), _job(seed, minutes))
    return Sampled(chains, time.process_time() - start)
