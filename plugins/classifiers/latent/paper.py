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
    """It shares its states with the quicker sampler."""

    def _draw_mean(self, state: State, factor: Tensor, generator: Generator) -> None:
        """A Gibbs step under a flat prior, and a proposal that the prior accepts or rejects under any other."""
        space = self.model.space
        if not self.model.samples_mean:
            return
        white = linalg.solve_lower(factor, torch.stack([torch.ones_like(state["latent"]), state["latent"]], -1))
        precision, total = (white[..., :1] * white).sum(1).unbind(-1)
        mean = total / precision + draw_normal(generator, len(total)) * precision.rsqrt()
        values, free = state["values"].clone(), state["_free"].clone()
        values[:, 0] = free[:, 0] = mean
        if space.quantities[0].prior is not None:
            free[:, 0] = space.to_free(values)[:, 0]
            reached, after, _ = space.evaluate(free, jacobian=False)
            inside = (reached[:, 0] - mean).abs() < 1e-7
            keep = accept(after - space.evaluate(state["_free"], jacobian=False)[1], generator) & inside
            values, free = (
                torch.where(keep[:, None], reached, state["values"]),
                torch.where(keep[:, None], free, state["_free"]),
            )
        state["values"], state["_free"] = values, free

    def paper_step(self, state: State, generator: Generator, tuning: bool) -> State:
        """Steps 1.1 and 1.2: Gibbs for the mean, Metropolis for the lengths, then Gibbs for each latent value."""
        state = {name: value for name, value in state.items() if name != "_log_masses"}
        model, first = self.model, int(self.model.samples_mean)
        factor = linalg.cholesky(model.covariance(self.points, state["values"], model.noise)[1])
        self._draw_mean(state, factor, generator)
        if model.space.size > first:
            free = state["_free"]
            walk = RandomWalk(part(state, "_walk.") or RandomWalk.initial_state(free[:, first:], 0.05))
            proposal = torch.cat([free[:, :first], walk.propose(free[:, first:], generator)], 1)
            values, log_prior, _ = model.space.evaluate(proposal)
            new = linalg.cholesky(model.covariance(self.points, values, model.noise)[1])
            centred = (state["latent"] - values[:, :1]).unsqueeze(-1)

            def log_normal(root: Tensor) -> Tensor:
                white = linalg.solve_lower(root, centred)
                return -linalg.diagonal(root).log().sum(-1) - 0.5 * white.square().sum((1, 2))

            moved = accept(log_prior + log_normal(new) - model.space.evaluate(free)[1] - log_normal(factor), generator)
            state["_free"] = torch.where(moved[:, None], proposal, free)
            state["values"] = torch.where(moved[:, None], values, state["values"])
            factor = torch.where(moved[:, None, None], new, factor)
            if tuning:
                walk.tune(state["_free"][:, first:], moved)
            state |= prefixed(walk.state, "_walk.") | {"_accepted": moved}
        inverse = linalg.invert_lower(factor)
        latent, means = to_numpy(state["latent"]).copy(), to_numpy(state["values"][:, 0])
        log_uniforms = to_numpy((-draw_uniform(generator, *latent.shape)).log1p())
        for chain, precision in enumerate(to_numpy(inverse.mT @ inverse)):
            sweeps.gibbs(precision, self.signs, means[chain], latent[chain], log_uniforms[chain])
        state["latent"] = from_numpy(latent, factor.device)
        return state
