"""The loop that runs chains until they have converged."""

import torch

from torchcal.mcmc.chains import Job, Monitor, Plan, Round, Sampler, run_chains
from torchcal.mcmc.diagnostics import Diagnosis
from torchcal.mcmc.store import Store
from torchcal.mcmc.workers import Workers


class NearlyThere(Sampler):
    """Its R-hat stays just above the limit for a thousand draws."""

    round_size, warmup, fewest_draws, device = 10, 10, 100, torch.device("cpu")

    def start(self, chains, generator):
        return {"x": torch.zeros(chains, 1, 1)}

    def run(self, state, iterations, tuning, generator):
        return Round(state, state["x"].expand(-1, iterations, 1), {}, {})

    def report(self, trace):
        return ["x"], trace

    def diagnose(self, trace):
        return [Diagnosis("x", True, 1.0101 if trace.shape[1] < 1000 else 1.0, 500, 500)]


class Shares(Monitor):
    def __init__(self):
        self.seen = []

    def update(self, stage, share, status):
        self.seen.append(share)


def test_progress_counts_the_draws_until_the_chains_are_next_judged():
    monitor = Shares()
    chains = run_chains("stage", NearlyThere(), Plan(), Job(Store(None), Workers(), monitor, 0, 2, 1, 60))
    assert chains.length >= 1000 and monitor.seen[-1] == 1
    assert max(monitor.seen[:-1]) < 1 and sum(share > 0.99 for share in monitor.seen) < len(monitor.seen) / 10
