"""The plugin that the clipped GP and the probit GP both are."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar

import torch
from torch import Generator, Tensor

from torchcal.plugin import (
    Classifier,
    OnSlice,
    Prior,
    ProductCorrelation,
    Realisation,
    Runs,
    State,
    draw_normal,
    linalg,
)

from .model import LatentModel
from .moves import LatentMoves
from .paths import FILLERS, LatentPaths, make_fillers
from .propagation import fit_dense
from .sparse import draw_sparse, fit_sparse

MOST_EXACT_RUNS = 1200
DEFAULT_RANK = 1000


class LatentGP(Classifier):
    """A state holds the hyperparameters' `values`, and the `latent` values at the runs in `fitted["anchors"]`."""

    defaults: ClassVar[Mapping[str, Any]] = {"kernel": "matern32", "approximation": "auto", "rank": "auto"}

    def __init__(self, runs: Runs, options: Mapping[str, Any], priors: Mapping[str, Prior]) -> None:
        super().__init__(runs, options, priors)
        self.model = LatentModel(runs, self.options["kernel"], priors, noisy=not self.deterministic)
        count = len(runs.points)
        if self.options["approximation"] == "auto":
            self.options["approximation"] = "exact" if count <= MOST_EXACT_RUNS else "sparse"
        self.sparse = self.options["approximation"] == "sparse"
        rank = DEFAULT_RANK if self.options["rank"] == "auto" else self.options["rank"]
        self.options["rank"] = min(rank, count) if self.sparse else count

    def hyperparameters(self) -> list[str]:
        return [q.name for q in self.model.space.quantities if q.name != "sd" or self.model.noise]

    def notes(self) -> list[str]:
        notes = list(self.model.correlation.notes)
        if self.sparse:
            notes.append(
                f"The classifier is approximate: expectation propagation on {len(self.fitted['anchors'])} inducing "
                'runs, with its lengths fixed at an estimate. classifier.approximation = "exact" samples everything.'
            )
        if "fillers" in self.fitted:
            notes.append(
                f"Your classifier kernel has no known spectrum, so realisations are drawn jointly on the runs and "
                f"{FILLERS} further points, and interpolated between them."
            )
        return notes

    def fit(self, generator: Generator) -> State:
        points = self.runs.points
        fitted = {} if isinstance(self.model.correlation, ProductCorrelation) else {"fillers": make_fillers(points)}
        if self.sparse:
            return fitted | fit_sparse(self.model, self.runs, self.options["rank"], generator)
        fit = fit_dense(self.model, points, self.runs.success, generator)
        values = self.model.space.values(fit.free)
        if self.model.samples_mean:
            values[:, 0] = fit.level
        sd, signs = (fit.variance + self.model.noise).sqrt(), 2 * self.runs.success.double() - 1
        # The runs nearest the boundary come first: the later ones are then hardly truncated at all.
        order = (signs * fit.mean / sd).argsort(stable=True)
        return fitted | {"anchors": order, "values": values[0]}

    def quick_probability(self, points: Tensor, generator: Generator) -> Tensor:
        if self.sparse:
            states, seeds = draw_sparse(self.fitted, 200, generator), list(range(200))
            on_slice = self.realise_many(self.precompute(states, seeds), seeds, "predictive")
            members = torch.arange(200, device=points.device).split(1)
            latent = torch.cat([on_slice(member, points.new_empty(1, 0))(points[None])[..., 0] for member in members])
            scores = latent.mean(0) / (latent.var(0) + self.model.noise).sqrt()
        else:
            free = self.model.space.to_free(self.fitted["values"][None])
            scores = fit_dense(self.model, self.runs.points, self.runs.success, generator, free, 11).scores(points)
        result: Tensor = torch.special.ndtr(scores)
        return result

    @cached_property
    def _moves(self) -> LatentMoves:
        order = self.fitted["anchors"]
        return LatentMoves(self.model, self.runs.points[order], self.runs.success[order])

    @cached_property
    def _paths(self) -> LatentPaths:
        anchors, noise = self.runs.points[self.fitted["anchors"]], 0.0 if self.sparse else self.model.noise
        return LatentPaths(self.model, anchors, noise, self.fitted.get("fillers"))

    def start(self, chains: int, generator: Generator) -> State:
        if self.sparse:
            return draw_sparse(self.fitted, chains, generator)
        centre = self.model.space.to_free(self.fitted["values"][None]).clamp(-3, 3)
        free = centre + 0.4 * draw_normal(generator, chains, self.model.space.size)
        return self._moves.start(free, generator)

    def advance(self, state: State, generator: Generator, tuning: bool) -> State:
        if self.sparse:
            return draw_sparse(self.fitted, len(state["values"]), generator)
        return self._moves.advance(state, generator, tuning)

    def paper_step(self, state: State, generator: Generator, tuning: bool) -> State:
        return (
            self.advance(state, generator, tuning) if self.sparse else self._moves.paper_step(state, generator, tuning)
        )

    def trace(self, state: State) -> dict[str, Tensor]:
        quantities = self.model.space.quantities
        return {q.name: state["values"][:, i] for i, q in enumerate(quantities) if i == 0 or not q.fixed}

    def precompute(self, states: State, seeds: list[int]) -> State:
        return self._paths.precompute(states, seeds)

    def realise_many(self, stored: State, seeds: list[int], rule: str) -> OnSlice:
        return self._paths.on_slice(stored, seeds, rule)

    def _one(self, state: State, seed: int, rule: str) -> Realisation:
        stored = self.precompute({name: state[name][None] for name in ("values", "latent")}, [seed])
        like = self.runs.points
        function = self.realise_many(stored, [seed], rule)(like.new_zeros(1, dtype=torch.int64), like.new_empty(1, 0))
        return lambda points: function(points[None])[0, :, 0]

    def realise(self, state: State, seed: int) -> Realisation:
        return self._one(state, seed, "predictive")

    def mean(self, state: State) -> Realisation:
        return self._one(state, 0, "mean")

    def leave_one_out(self, state: State, generator: Generator) -> Tensor:
        """The draws of section 3.2, from the one inversion of equation 8."""
        noise = draw_normal(generator, len(self.runs.points))
        if self.sparse:
            return self.fitted["scores"] + noise
        covariance = self.model.covariance(self._moves.points, state["values"][None], self.model.noise)[1]
        inverse = linalg.invert_lower(linalg.cholesky(covariance))[0]
        precision, pull = inverse.square().sum(0), inverse.T @ (inverse @ (state["latent"] - state["values"][0]))
        return (state["latent"] - pull / precision + noise * precision.rsqrt())[self.fitted["anchors"].argsort()]
