"""Probit regression: the fastest classifier, for boundaries that a few terms describe.

It is the model of Albert and Chib (1993), as at the end of section 3.1. Its rule "mean" is equation 16.
"""

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import pyro.distributions as dist
import torch
from torch import Generator, Tensor

from torchcal.plugin import (
    Classifier,
    Hamiltonian,
    InputError,
    OnSlice,
    Prior,
    Quantity,
    Realisation,
    Runs,
    Space,
    State,
    choose_prior,
    draw_normal,
    draw_uniform,
    find_mode,
    from_numpy,
    join,
    laplace_root,
    linalg,
    part,
    prefixed,
    to_numpy,
)

from .latent.sweeps import positive_normal

PRIOR_SD = 5.0  # wide: on the probit scale, a term of this size takes a run from sure failure to sure success
COEFFICIENT_PRIOR = dist.Normal(
    torch.tensor(0.0, device="cpu"), torch.tensor(PRIOR_SD, device="cpu"), validate_args=False
)


def point_noise(points: Tensor, seeds: Tensor) -> Tensor:
    """Standard normal noise, independent between points and seeds, yet the same whenever a point comes again.

    It hashes the seed and the coordinates, rounded to 36 bits, by shifts and multiplications. The top 52 bits of the
    hash are a uniform draw.

    Args:
        points: `... x coordinates`.
        seeds: integers that broadcast against `...`.
    """
    mixed = seeds
    for coordinate in (points * 2.0**36).round().long().unbind(-1):
        mixed = mixed + coordinate
        for multiplier in (0x2545F4914F6CDD1D, 0x5851F42D4C957F2D):
            mixed = (mixed ^ ((mixed >> 32) & 0xFFFFFFFF)) * multiplier
    top_bits = (mixed >> 12) & (2**52 - 1)
    noise: Tensor = torch.special.ndtri((top_bits.double() + 0.5) / 2**52)
    return noise


class ProbitRegression(Classifier):
    """A run succeeds where h(s) . beta plus noise is positive, with s the point on [-1, 1]."""

    name = "probit_regression"
    defaults: ClassVar[Mapping[str, Any]] = {"basis": "quadratic"}
    rule = "mean"

    def __init__(self, runs: Runs, options: Mapping[str, Any], priors: Mapping[str, Prior]) -> None:
        super().__init__(runs, options, priors)
        self.design = self._basis(runs.points)
        if self.design.dim() != 2 or len(self.design) != len(runs.points) or not self.design.isfinite().all():
            raise InputError(
                f"classifier.basis must turn an n x {runs.points.shape[1]} tensor into finite n x terms values, "
                f"but gave shape {tuple(self.design.shape)} for n = {len(runs.points)}."
            )
        self.signs = 2 * runs.success.double() - 1
        names = [f"coefficient.{term}" for term in self._terms()]
        quantities = [Quantity(name, choose_prior(self.priors, name, COEFFICIENT_PRIOR)) for name in names]
        self.space = Space(quantities, self.signs.device)

    def _terms(self) -> list[str]:
        """The names of the columns of `_basis`."""
        basis = self.options["basis"]
        if callable(basis):
            return [str(i) for i in range(self.design.shape[1])]
        linear = [
            column if width == 1 else f"{column}[{level}]"
            for column, width in zip(self.runs.columns, self.runs.widths, strict=True)
            for level in range(width)
        ]
        squares = [f"{name}^2" for name in linear] if basis != "linear" else []
        products = [f"{a}*{b}" for a, b in itertools.combinations(linear, 2)] if basis == "interactions" else []
        return ["(intercept)", *linear, *squares, *products]

    def _basis(self, points: Tensor) -> Tensor:
        """h(s), `n x terms`, at `n x coordinates` points of the unit cube."""
        basis = self.options["basis"]
        s = 2 * points - 1
        if callable(basis):
            terms: Tensor = torch.as_tensor(basis(s), dtype=s.dtype, device=s.device)
            return terms
        parts = [torch.ones_like(s[:, :1]), s]
        if basis != "linear":
            parts.append(s * s)
        if basis == "interactions":
            first, second = torch.triu_indices(s.shape[1], s.shape[1], 1, device=s.device)
            parts.append(s[:, first] * s[:, second])
        return torch.cat(parts, 1)

    def hyperparameters(self) -> list[str]:
        return [quantity.name for quantity in self.space.quantities]

    def declared_priors(self) -> dict[str, Any]:
        return self.space.distributions()

    def _log_density(self, free: Tensor, gradient: bool) -> tuple[Tensor, Tensor]:
        """The log prior plus the sum over the runs of log Phi(sign * h(s) . beta), and its gradient."""
        beta, log_prior, to_free = self.space.evaluate(free)
        z = self.signs * (beta @ self.design.T)
        log_mass = torch.special.log_ndtr(z)
        hazard = (-0.5 * z * z - 0.5 * math.log(2 * math.pi) - log_mass).exp()
        return log_prior + log_mass.sum(-1), to_free((self.signs * hazard) @ self.design)

    def fit(self, generator: Generator) -> State:
        mode = find_mode(self._log_density, self.signs.new_zeros(1, self.space.size), 1000)[0]
        return {"mode": mode, "root": laplace_root(self._log_density, mode, 1.0)}

    def start(self, chains: int, generator: Generator) -> State:
        free = self.fitted["mode"] + 1.5 * draw_normal(generator, chains, self.space.size) @ self.fitted["root"].T
        tuning = prefixed(Hamiltonian.initial_state(chains, self.fitted["root"]), "_hmc.")
        return {"beta": self.space.values(free), "_free": free, **tuning}

    def advance(self, state: State, generator: Generator, tuning: bool) -> State:
        hamiltonian = Hamiltonian(part(state, "_hmc."))
        transition = hamiltonian.move(self._log_density, state["_free"], generator, tuning)
        moved = {
            "beta": self.space.values(transition.position),
            "_free": transition.position,
            "_accepted": transition.accepted,
            "_divergences": transition.is_divergent,
        }
        return moved | prefixed(hamiltonian.state, "_hmc.")

    def trace(self, state: State) -> dict[str, Tensor]:
        return {q.name: state["beta"][:, i] for i, q in enumerate(self.space.quantities) if not q.fixed}

    def mean(self, state: State) -> Realisation:
        return lambda points: self._basis(points) @ state["beta"]

    def realise(self, state: State, seed: int) -> Realisation:
        seeds = torch.tensor(seed, device=self.signs.device)
        return lambda points: self._basis(points) @ state["beta"] + point_noise(points, seeds)

    def realise_many(self, stored: State, seeds: list[int], rule: str) -> OnSlice:
        all_seeds = torch.tensor(seeds, device=self.signs.device)

        def on_slice(index: Tensor, x: Tensor) -> Callable[[Tensor], Tensor]:
            beta = stored["beta"][index].unsqueeze(-1)
            own_seeds = all_seeds[index, None]

            def evaluate(theta: Tensor) -> Tensor:
                points = join(x, theta).flatten(1, 2)
                latent = (self._basis(points.flatten(0, 1)).unflatten(0, points.shape[:2]) @ beta).squeeze(-1)
                if rule == "predictive":
                    latent = latent + point_noise(points, own_seeds)
                return latent.view(*theta.shape[:2], len(x))

            return evaluate

        return on_slice

    def leave_one_out(self, state: State, generator: Generator) -> Tensor | None:
        """Draw the runs' latent values given beta, and then each again given the others', with beta integrated out.

        Their inverse covariance is then Q = I - H (H^T H + I / `PRIOR_SD`^2)^-1 H^T, for the design matrix H.
        """
        if self.priors:
            return None  # the coefficients integrate out in closed form only under their default prior
        design = self.design
        signs = self.signs
        log_uniforms = to_numpy((-draw_uniform(generator, len(signs))).log1p())
        margins = positive_normal(to_numpy(signs * (design @ state["beta"])), log_uniforms)
        latent = signs * from_numpy(margins, signs.device)
        gram = design.T @ design + linalg.identity(design.shape[1], design) / PRIOR_SD**2
        white = linalg.solve_lower(linalg.cholesky(gram), design.T)
        precision = 1 - white.square().sum(0)
        weights = latent - white.T @ (white @ latent)
        return latent - weights / precision + draw_normal(generator, len(signs)) * precision.rsqrt()
