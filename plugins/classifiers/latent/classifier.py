"""The plugin that the clipped GP and the probit GP both are."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, ClassVar

import torch
from gpytorch.kernels import Kernel, ScaleKernel
from torch import Generator, Tensor

from torchcal.plugin import (
    MANY_COLUMNS,
    Classifier,
    InputError,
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
from .moves import SWEEPS
from .paper import PaperMoves
from .paths import FILLERS, LatentPaths, make_fillers
from .propagation import DenseFit, fit_dense
from .sparse import draw_sparse, fit_sparse
from .warp import WarpedKernel, warped

MOST_EXACT_RUNS = 1200  # an iteration of the exact sampler factorises all the runs, at a cost that grows as their cube
DEFAULT_RANK = 1000  # inducing runs, so that a sparse realisation costs no more than the largest exact one
_QUICK_DRAWS = 200  # of the sparse posterior, which give a latent sd to about 5%
_SITE_ROUNDS = 11  # the most rounds of `fit_dense` that leave the hyperparameters where they are


class LatentGP(Classifier):
    """A run succeeds where a latent Gaussian process is positive, after adding noise unless `deterministic`.

    A state holds the hyperparameters' "values", as `LatentModel` takes them, and the "latent" values at the anchors.
    `fitted` holds:

        anchors     the indices of the runs that have latent values: all of them, or the sparse GP's inducing runs
        values      an estimate of the hyperparameters
        warp        each coordinate's rate, if the inputs are warped
        fillers     further points at which realisations are drawn, if the kernel is the user's own

    and for the sparse GP, the posterior that `fit_sparse` gives.
    """

    defaults: ClassVar[Mapping[str, Any]] = {
        "kernel": "matern32",
        "approximation": "auto",
        "rank": "auto",
        "lengths": "auto",
        "warp": "auto",
    }
    sweeps = SWEEPS

    def __init__(self, runs: Runs, options: Mapping[str, Any], priors: Mapping[str, Prior]) -> None:
        super().__init__(runs, options, priors)
        self._choose_priors()
        scaled = self.options["lengths"] == "scaled"
        self.model = LatentModel(runs, self.options["kernel"], priors, not self.deterministic, scaled)
        count = len(runs.points)
        if self.options["approximation"] == "auto":
            self.options["approximation"] = "exact" if count <= MOST_EXACT_RUNS else "sparse"
        self.sparse = self.options["approximation"] == "sparse"
        rank = DEFAULT_RANK if self.options["rank"] == "auto" else self.options["rank"]
        self.options["rank"] = min(rank, count) if self.sparse else count
        self.independent = self.sparse

    def _choose_priors(self) -> None:
        """Resolve the options "lengths" and "warp".

        A user who gives a kernel, or anything about the lengths, means the columns as they are, and so gets no warp.
        """
        options = self.options
        built_in = isinstance(options["kernel"], str)
        if options["lengths"] not in ("auto", "paper", "scaled") or options["warp"] not in ("auto", True, False):
            raise InputError('classifier.lengths is "auto", "paper" or "scaled", and classifier.warp "auto" or a flag.')
        many = options["lengths"] == "auto" and built_in and len(self.runs.columns) >= MANY_COLUMNS
        if options["lengths"] == "auto":
            options["lengths"] = "scaled" if many else "paper"
        if options["warp"] == "auto":
            options["warp"] = many and not any(name.startswith("length") for name in self.priors)
        if options["warp"] and not built_in:
            raise InputError("classifier.warp = true needs a built-in classifier.kernel. Remove one of the two.")

    def hyperparameters(self) -> list[str]:
        return [q.name for q in self.model.space.quantities if q.name != "sd" or self.model.noise]

    def latent_kernel(self, hyperparameters: Mapping[str, float]) -> Kernel:
        """sd^2 times the correlation, after any warp. The probit GP's noise is no part of it."""
        points = self.runs.points
        quantities = self.model.space.quantities[1:]  # the sd, and then the correlation's
        values = points.new_tensor(
            [q.prior.value if q.fixed and q.prior else hyperparameters[q.name] for q in quantities]
        )
        correlation = self.model.correlation.as_kernel(values[1:])
        with torch.device(points.device):
            if "warp" in self.fitted and self.fitted["warp"].any():
                correlation = WarpedKernel(correlation, self.fitted["warp"])
            kernel = ScaleKernel(correlation).to(points)
        kernel.outputscale = values[0].square()
        return kernel

    def declared_priors(self) -> dict[str, Any]:
        return self.model.space.distributions()

    def notes(self) -> list[str]:
        notes = list(self.model.correlation.notes)
        if self.sparse:
            notes.append(
                f"The classifier is approximate: expectation propagation on {len(self.fitted['anchors'])} inducing "
                'runs, with its lengths fixed at an estimate. classifier.approximation = "exact" samples everything.'
            )
        if "warp" in self.fitted:
            owners = [
                name for name, width in zip(self.runs.columns, self.runs.widths, strict=True) for _ in range(width)
            ]
            rates = zip(owners, self.fitted["warp"].tolist(), strict=True)
            ends = [f"the {'upper' if rate > 0 else 'lower'} end of {name}" for name, rate in rates if rate]
            if ends:
                notes.append(
                    f"The classifier stretches {', '.join(ends)}, where the outcomes change fastest. The amounts are "
                    "fixed at an estimate; classifier.warp = false does without."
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
        warp = points.new_zeros(points.shape[1]) if self.options["warp"] else None
        if self.sparse:
            return fitted | fit_sparse(self.model, self.runs, self.options["rank"], warp, generator)
        fit = fit_dense(self.model, points, self.runs.success, generator, warp=warp)
        if fit.warp is not None:
            fitted["warp"] = fit.warp
        values = self.model.space.values(fit.free)
        if self.model.samples_mean:
            values[:, 0] = fit.level
        sd = (fit.variance + self.model.noise).sqrt()
        signs = 2 * self.runs.success.double() - 1
        # The runs nearest the boundary come first: the later ones are then hardly truncated at all.
        order = (signs * fit.mean / sd).argsort(stable=True)
        return fitted | {"anchors": order, "values": values[0]}

    def quick_probability(self, points: Tensor, generator: Generator) -> Tensor:
        if self.sparse:
            states = draw_sparse(self.fitted, _QUICK_DRAWS, generator)
            seeds = list(range(_QUICK_DRAWS))
            on_slice = self.realise_many(self.precompute(states, seeds), seeds, "predictive")
            members = torch.arange(_QUICK_DRAWS, device=points.device).split(1)
            latent = torch.cat([on_slice(member, points.new_empty(1, 0))(points[None])[..., 0] for member in members])
            scores = latent.mean(0) / (latent.var(0) + self.model.noise).sqrt()
        else:
            scores = self._approximation.scores(points)
        result: Tensor = torch.special.ndtr(scores)
        return result

    @cached_property
    def _approximation(self) -> DenseFit:
        """Expectation propagation at the estimated hyperparameters."""
        free = self.model.space.to_free(self.fitted["values"][None])
        generator = Generator(self.runs.points.device).manual_seed(0)
        warp = self.fitted.get("warp")
        return fit_dense(self.model, self.runs.points, self.runs.success, generator, free, _SITE_ROUNDS, warp)

    @cached_property
    def _anchors(self) -> Tensor:
        return warped(self.runs.points[self.fitted["anchors"]], self.fitted.get("warp"))

    @cached_property
    def _moves(self) -> PaperMoves:
        return PaperMoves(self.model, self._anchors, self.runs.success[self.fitted["anchors"]])

    @cached_property
    def _paths(self) -> LatentPaths:
        noise = 0.0 if self.sparse else self.model.noise
        return LatentPaths(self.model, self._anchors, noise, self.fitted.get("fillers"))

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
        if self.sparse:
            return self.advance(state, generator, tuning)
        return self._moves.paper_step(state, generator, tuning)

    def trace(self, state: State) -> dict[str, Tensor]:
        quantities = self.model.space.quantities
        return {q.name: state["values"][:, i] for i, q in enumerate(quantities) if i == 0 or not q.fixed}

    def precompute(self, states: State, seeds: list[int]) -> State:
        return self._paths.precompute(states, seeds)

    def realise_many(self, stored: State, seeds: list[int], rule: str) -> OnSlice:
        on_slice = self._paths.on_slice(stored, seeds, rule)
        warp = self.fitted.get("warp")
        if warp is None or not warp.any():
            return on_slice

        def on_warped_slice(index: Tensor, x: Tensor) -> Callable[[Tensor], Tensor]:
            function = on_slice(index, warped(x, warp[: x.shape[1]]))
            return lambda theta: function(warped(theta, warp[x.shape[1] :]))

        return on_warped_slice

    def _realise_one(self, state: State, seed: int, rule: str) -> Realisation:
        stored = self.precompute({name: state[name][None] for name in ("values", "latent")}, [seed])
        like = self.runs.points
        function = self.realise_many(stored, [seed], rule)(like.new_zeros(1, dtype=torch.int64), like.new_empty(1, 0))
        return lambda points: function(points[None])[0, :, 0]

    def realise(self, state: State, seed: int) -> Realisation:
        return self._realise_one(state, seed, "predictive")

    def mean(self, state: State) -> Realisation:
        return self._realise_one(state, 0, "mean")

    def leave_one_out(self, state: State, generator: Generator) -> Tensor:
        """A draw of each run's latent value given the other runs' (the paper's section 3.2, by its equation 8).

        With Q the inverse covariance and r the centred latent values, that has mean latent_i - (Q r)_i / Q_ii and
        variance 1 / Q_ii.
        """
        noise = draw_normal(generator, len(self.runs.points))
        if self.sparse:
            return self.fitted["scores"] + noise
        covariance = self.model.covariance(self._anchors, state["values"][None], self.model.noise)[1]
        inverse = linalg.invert_lower(linalg.cholesky(covariance))[0]
        precision = inverse.square().sum(0)
        weights = inverse.T @ (inverse @ (state["latent"] - state["values"][0]))
        draws = state["latent"] - weights / precision + noise * precision.rsqrt()
        return draws[self.fitted["anchors"].argsort()]
