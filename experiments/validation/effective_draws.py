"""The reported effective sample size against the truth, for chains that make surrogate transitions.

Many independent chains share one warm-up. For rank-normalised draws, the true bulk ESS of four chains is 4 over the
variance of a chain's mean. The ratios of the estimates to that should be 1.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from arviz_stats.base import array_stats
from scipy import special, stats

from experiments.common import ordinary
from experiments.common.synthetic import TOY
from torchcal.calibration.surrogate_sampler import SurrogateSampler
from torchcal.calibration.sweep_state import SweepState
from torchcal.study import Study


@torch.no_grad()
def independent_chains(sampler: SurrogateSampler, chains: int, draws: int, seed: int) -> torch.Tensor:
    """`chains x draws x size` positions, each chain from its own draw of a tuned run."""
    tuned = ordinary.sample(sampler, seed).chains
    state = SweepState.from_state(tuned.states[0])
    if state.surrogate is None:
        raise SystemExit("This study makes no surrogate transitions.")
    generator = torch.Generator().manual_seed(seed)
    starts = tuned.draws.flatten(0, 1)
    starts = starts[torch.randperm(len(starts), generator=generator)[:chains]]
    tunings = {name: tuning.for_new_chains(chains) for name, tuning in state.tunings.items()}
    return sampler.advance(replace(state, position=starts, tunings=tunings), draws, False, generator).trace


def ratios(sampler: SurrogateSampler, trace: torch.Tensor) -> pd.DataFrame:
    """For each quantity, ArviZ's bulk ESS and the reported one, over the true one.

    The estimates are of a variance, 1 / ESS, so they are averaged over the sets of four chains as that.
    """
    values = sampler.report(trace)[1].numpy()
    estimates = pd.DataFrame([{d.name: d.ess_bulk for d in sampler.diagnose(four)} for four in trace.split(4)])
    reported = estimates.apply(stats.hmean)
    rows = {}
    for name in reported.index:
        draws = values[..., sampler.model.names.index(name)]
        scores = special.ndtri(stats.rankdata(draws).reshape(draws.shape) / (draws.size + 1))
        truth = 4 * scores.var() / scores.mean(1).var(ddof=1)
        sets = np.split(draws, len(draws) // 4)
        arviz = stats.hmean([array_stats.ess(four, chain_axis=0, draw_axis=1) for four in sets])
        rows[name] = {"true_ess": truth, "arviz": arviz / truth, "reported": reported[name] / truth}
    return pd.DataFrame(rows).T


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--study", type=Path, default=TOY.parents[1] / "tiny" / "study.toml")
    parser.add_argument("--chains", type=int, default=800, help="a multiple of 4")
    parser.add_argument("--draws", type=int, default=600)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    sampler = SurrogateSampler(ordinary.fitted_model(Study.from_file(options.study), options.seed)[0])
    table = ratios(sampler, independent_chains(sampler, options.chains, options.draws, options.seed))
    print(table.round(2).to_string())
    print(f"Each ratio has a standard error of {(2 / options.chains) ** 0.5:.2f}. Their medians:")
    print(table[["arviz", "reported"]].median().round(3).to_string())


if __name__ == "__main__":
    main()
