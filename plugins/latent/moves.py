"""The exact sampler of a GP classifier's hyperparameters and latent values, and the paper's Algorithm 1.

Both sample equation 7.
"""

import copy
import math

import numpy as np
import torch
from torch import Generator, Tensor

from torchcal.plugin import (
    Hamiltonian,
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
from .model import LatentModel

_BOUNCES_PER_RUN = 12
_GUIDE_LEAVES = 0.15  # the log mass, on average, of the runs that the guide leaves out
_GUIDE_FROM = 120  # with fewer runs than this, a guide saves nothing


class QuantileTarget:
    """The hyperparameters' density when each latent value keeps its quantile within its own truncation.

    Given the latent values themselves, the lengths are pinned. Given the quantiles, the latent values move
    along with the lengths and every label stays true. The first call fixes the quantiles.

    The quantiles are the coordinates of Genz's (1992) separation of variables, and the density is his integrand.
    """

    def __init__(self, model: LatentModel, points: Tensor, signs: np.ndarray, latent: Tensor) -> None:
        self.model, self.points, self.signs = model, points, signs
        self.latent = to_numpy(latent).copy()
        self.log_quantiles = np.empty_like(self.latent)
        self.first: tuple[Tensor, Tensor] | None = None
        self.known: tuple[Tensor, Tensor] | None = None  # the first call's covariance and factor, if in hand
        self.failures = latent.new_zeros(len(latent))

    def guide(self, count: int) -> "QuantileTarget":
        """The same density for the first `count` runs alone. The others are far from the boundary, and add little."""
        guide = copy.copy(self)
        guide.points, guide.signs, guide.latent = self.points[:count], self.signs[:count], self.latent[:, :count].copy()
        guide.log_quantiles, guide.known = np.empty_like(guide.latent), None
        return guide

    def __call__(self, free: Tensor, gradient: bool) -> tuple[Tensor, Tensor]:
        model = self.model
        values, log_prior, to_free = model.space.evaluate(free)
        if self.known is not None and self.first is None and not gradient:
            covariance, factor = self.known
        else:
            correlation, covariance = model.covariance(self.points, values, model.noise)
            factor = linalg.cholesky(covariance)
        self.failures += factor[:, 0, 0].isnan()
        out = np.empty((len(free), 4, len(self.signs)))
        arrays = to_numpy(factor.mT), self.signs, to_numpy(values[:, 0])
        totals = sweeps.sweep(*arrays, self.first is None, self.latent, self.log_quantiles, out)
        self.last = covariance, factor
        if self.first is None:
            self.first, self.log_masses = self.last, out[:, 3]
        log_mass, by_mean = from_numpy(totals, free.device).unbind(-1)
        if not gradient:
            return log_prior + log_mass, free

        # The covariance's adjoint is L^-T S L^-1 / 2. S is symmetric with c e^T below its diagonal, so its
        # product with L^-1 is two running sums.
        white, below, on = from_numpy(out[:, :3], free.device).unsqueeze(2).unbind(1)
        inverse = linalg.invert_lower(factor)
        columns = inverse.mT
        half = (columns * white).cumsum_(-1).mul_(below)
        running = (columns * below).cumsum_(-1)
        half.addcmul_(running.sub_(running[..., -1:].clone()), white, value=-1).addcmul_(columns, on - below * white)
        adjoint = linalg.lower_product(inverse, half.mT).mul_(0.5)
        return log_prior + log_mass, to_free(model.pull(self.points, values, correlation, by_mean, adjoint))


class LatentMoves:
    """States hold `values` and `latent`; the latent values include the noise, so their signs are the labels."""

    def __init__(self, model: LatentModel, points: Tensor, success: Tensor) -> None:
        self.model, self.points, self.signs = model, points, to_numpy(2 * success.double() - 1)
        self._factorised: tuple[Tensor, tuple[Tensor, Tensor]] | None = None  # for the values last returned

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_factorised": None}

    def start(self, free: Tensor, generator: Generator) -> State:
        """Draw the latent values one after another, each within its truncation given those before it."""
        size, values = self.model.space.size, self.model.space.values(free)
        factor = linalg.cholesky(self.model.covariance(self.points, values, self.model.noise)[1])
        latent = np.empty((len(free), len(self.signs)))
        log_quantiles = to_numpy((-draw_uniform(generator, *latent.shape)).log1p())
        unused = np.empty((len(free), 4, len(self.signs)))
        sweeps.sweep(to_numpy(factor.mT), self.signs, to_numpy(values[:, 0]), False, latent, log_quantiles, unused)
        state = {"values": values, "latent": from_numpy(latent, free.device), "_free": free}
        state["_duration"] = free.new_full((len(free),), 0.1)
        if size:
            state |= prefixed(Hamiltonian.initial_state(len(free), 0.3 * linalg.identity(size, free)), "_hmc.")
        return state

    def advance(self, state: State, generator: Generator, tuning: bool) -> State:
        state, model = dict(state), self.model
        if model.space.size:
            target = QuantileTarget(model, self.points, self.signs, state["latent"])
            hamiltonian = Hamiltonian(part(state, "_hmc."))
            if self._factorised is not None and self._factorised[0] is state["values"]:
                target.known = self._factorised[1]
            guide = target.guide(int(state["_guide"])) if "_guide" in state else None
            step = hamiltonian.move(target, state["_free"], generator, tuning, guide=guide)
            if tuning and len(self.signs) >= _GUIDE_FROM:
                self._tune_guide(state, target.log_masses)
            assert target.first is not None
            moved = step.accepted.unsqueeze(-1)
            state |= prefixed(hamiltonian.state, "_hmc.") | {"_accepted": step.accepted, "_failures": target.failures}
            state["_free"], state["values"] = step.position, model.space.values(step.position)
            state["latent"] = torch.where(moved, from_numpy(target.latent, moved.device), state["latent"])
            covariance, factor = (
                torch.where(moved.unsqueeze(-1), new, old) for new, old in zip(target.last, target.first, strict=True)
            )
        else:
            covariance = model.covariance(self.points, state["values"], model.noise)[1]
            factor = linalg.cholesky(covariance)
        whole = to_numpy(linalg.symmetric(covariance).mT)
        # These are cheap beside the move above, and they free the lengths.
        for _ in range(1 if len(self.signs) < _GUIDE_FROM else 2):
            self._bounce(state, whole, factor, generator, tuning)
            self._draw_mean(state, factor, generator)
        self._factorised = state["values"], (covariance, factor)
        return state

    def _tune_guide(self, state: State, log_masses: np.ndarray) -> None:
        """Keep a running mean of each run's log mass, and guide by as few runs as hold nearly all of it."""
        new = from_numpy(np.nan_to_num(log_masses).mean(0).clip(-5, 0), self.points.device)
        state["_seen"] = seen = state.get("_seen", new.new_zeros(())) + 1
        state["_masses"] = torch.lerp(state.get("_masses", new), new, (2 / (seen + 1)))
        count = (state["_masses"].flip(0).cumsum(0) < -_GUIDE_LEAVES).sum().clamp(min=32)
        state.pop("_guide", None)
        if count < 0.85 * len(self.signs):
            state["_guide"] = count

    def _bounce(self, state: State, covariance: np.ndarray, factor: Tensor, generator: Generator, tuning: bool) -> None:
        chains, size = state["latent"].shape
        velocity = (factor @ draw_normal(generator, chains, size, 1)).squeeze(-1)
        duration = state["_duration"] * (0.5 + 0.5 * draw_uniform(generator, chains))
        packed = to_numpy(torch.cat([state["latent"], velocity, state["values"][:, :1], duration[:, None]], 1))
        latent, budget = packed[:, :size].copy(), _BOUNCES_PER_RUN * size + 200
        counts = [
            sweeps.bounce(matrix, self.signs, row[-2], own, row[size:-2], row[-1], 50 * budget)
            for matrix, row, own in zip(covariance, packed, latent, strict=True)
        ]
        state["latent"] = from_numpy(latent, factor.device)
        if tuning:
            change = from_numpy((budget / (1.0 + np.array(counts))).clip(0.1, 4) ** 0.4, factor.device)
            state["_duration"] = (state["_duration"] * change).clamp(max=math.pi / 2)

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
        state, model, first = dict(state), self.model, int(self.model.samples_mean)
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
