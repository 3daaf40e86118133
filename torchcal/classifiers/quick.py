"""A classifier on its own: a cheap fit to some runs, with no folder and no convergence rule."""

from functools import cached_property

import torch
from torch import Tensor

from torchcal import randomness
from torchcal.classifiers.admissibility import POINTS_AT_ONCE, Bank, fill_bank
from torchcal.classifiers.interface import check_numbers, check_shape
from torchcal.classifiers.sampler import ClassifierSampler
from torchcal.classifiers.setup import Recipe, blame
from torchcal.gp.reach import brought_within_reach
from torchcal.mcmc.workers import Workers

REALISATIONS = 400
"""Were they independent, they would give a probability with a standard error of at most 0.025."""

# The short chain's length. Each of its draws then gives two realisations.
_MOST_DRAWS = 200


class QuickFit:
    """Any plugin, fitted by its own approximation if `approximate` and it has one, or else by one short chain."""

    def __init__(self, recipe: Recipe, seed: int, approximate: bool = True) -> None:
        self.classifier = recipe.build(recipe.fit(seed))
        self.seed = seed
        self.approximate = approximate
        self.generator = randomness.stream(recipe.runs.points.device, seed, "chain")

    @cached_property
    @torch.no_grad()
    def bank(self) -> Bank:
        """Realisations from the short chain. They take points that have all the classifier's coordinates."""
        sampler = ClassifierSampler(self.classifier, self.generator)
        state = sampler.start(1, self.generator)
        if sampler.warmup:
            state = sampler.run(state, sampler.warmup * 2 // 3, True, self.generator).state
        draws = sampler.run(state, min(_MOST_DRAWS, sampler.fewest_draws), False, self.generator).kept
        stored, seeds = fill_bank(self.classifier, draws, REALISATIONS, self.seed, Workers())
        points = self.classifier.runs.points
        no_inputs = points.new_empty(1, 0)
        return Bank(self.classifier, stored, seeds, no_inputs, points.new_ones(1), p_tol=0.0, rule="predictive")

    @torch.no_grad()
    def p_success(self, points: Tensor, realisations: int = REALISATIONS) -> Tensor:
        """The probability that one new run at each of `points x coordinates` succeeds.

        Without an approximation, it is the mean over some of the short chain's `realisations`.
        """
        name = self.classifier.name
        points = brought_within_reach(points)
        with blame(name):
            probability = self.classifier.quick_probability(points, self.generator) if self.approximate else None
        if probability is None:
            members = self.bank.members(realisations)
            return torch.cat([self.bank.chances(part, members).mean(0) for part in points.split(POINTS_AT_ONCE)])
        check_shape(name, "quick_probability", probability, (len(points),))
        return check_numbers(name, "quick_probability", probability)
