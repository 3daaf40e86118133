"""The paper's Algorithm 1, which samples equation 7 as `moves.py` does, but far more slowly."""

import torch
from torch import Generator, Tensor

from torchcal.plugin import (
    RandomWalk,
    State,
    accept,
    draw_normal,
    draw_uniform,
    from_numpy,
    linalg,
    part,
    prefixed,
    to_numpy,
)

from . import sweeps
from .moves import LatentMoves


class PaperMoves(LatentMoves):
    """Adds the paper's iteration to the quicker sampler, whose states it shares."""

    def paper_step(self, state: State, generator: Generator, tuning: bool) -> State:
        """Steps 1.1 and 1.2: Gibbs for the mean, Metropolis for the lengths, then Gibbs for each latent value."""
        state = {name: value for name, value in state.items() if name not in ("_log_masses", "_divergences")}
        factor = self._cholesky(state["values"])
        if self.model.samples_mean:
            self._draw_mean(state, factor, generator)
        if self.model.space.size > int(self.model.samples_mean):
            factor = self._walk(state, factor, generator, tuning)
        self._draw_latent_values(state, factor, generator)
        return state

    def _cholesky(self, values: Tensor) -> Tensor:
        return linalg.cholesky(self.model.covariance(self.points, values, self.model.noise)[1])

    def _draw_mean(self, state: State, factor: Tensor, generator: Generator) -> None:
        """A Gibbs step under a flat prior, and a proposal that the prior accepts or rejects under any other."""
        space = self.model.space
        whitened = linalg.solve_lower(factor, torch.stack([torch.ones_like(state["latent"]), state["latent"]], -1))
        precision, shift = (whitened[..., :1] * whitened).sum(1).unbind(-1)
        mean = shift / precision + draw_normal(generator, len(shift)) * precision.rsqrt()
        values = state["values"].clone()
        free = state["_free"].clone()
        values[:, 0] = mean
        free[:, 0] = mean
        if space.quantities[0].prior is not None:
            free[:, 0] = space.to_free(values)[:, 0]
            reached, log_prior, _ = space.evaluate(free, jacobian=False)
            in_support = (reached[:, 0] - mean).abs() < 1e-7  # outside it, the transform does not give the mean back
            accepted = accept(log_prior - space.evaluate(state["_free"], jacobian=False)[1], generator) & in_support
            values = torch.where(accepted[:, None], reached, state["values"])
            free = torch.where(accepted[:, None], free, state["_free"])
        state["values"] = values
        state["_free"] = free

    def _walk(self, state: State, factor: Tensor, generator: Generator, tuning: bool) -> Tensor:
        """Adaptive Metropolis for all but the mean, given the latent values. Returns the Cholesky factor after it."""
        space = self.model.space
        first = int(self.model.samples_mean)
        free = state["_free"]
        walk = RandomWalk(part(state, "_walk.") or RandomWalk.initial_state(free[:, first:], 0.05))
        proposal = torch.cat([free[:, :first], walk.propose(free[:, first:], generator)], 1)
        values, log_prior, _ = space.evaluate(proposal)
        proposed_factor = self._cholesky(values)
        centred = (state["latent"] - values[:, :1]).unsqueeze(-1)

        def log_likelihood(cholesky: Tensor) -> Tensor:
            whitened = linalg.solve_lower(cholesky, centred)
            return -linalg.diagonal(cholesky).log().sum(-1) - 0.5 * whitened.square().sum((1, 2))

        log_ratio = log_prior + log_likelihood(proposed_factor) - space.evaluate(free)[1] - log_likelihood(factor)
        accepted = accept(log_ratio, generator)
        state["_free"] = torch.where(accepted[:, None], proposal, free)
        state["values"] = torch.where(accepted[:, None], values, state["values"])
        state["_accepted"] = accepted
        if tuning:
            walk.tune(state["_free"][:, first:], accepted)
        state |= prefixed(walk.state, "_walk.")
        return torch.where(accepted[:, None, None], proposed_factor, factor)

    def _draw_latent_values(self, state: State, factor: Tensor, generator: Generator) -> None:
        inverse = linalg.invert_lower(factor)
        latent = to_numpy(state["latent"]).copy()
        means = to_numpy(state["values"][:, 0])
        log_uniforms = to_numpy((-draw_uniform(generator, *latent.shape)).log1p())
        for chain, precision in enumerate(to_numpy(inverse.mT @ inverse)):
            sweeps.gibbs(precision, self.signs, means[chain], latent[chain], log_uniforms[chain])
        state["latent"] = from_numpy(latent, factor.device)
