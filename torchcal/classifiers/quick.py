"""A classifier on its own: a cheap fit to some runs, with no folder and no convergence rule."""

from functools import cached_property

import torch
from torch import Tensor

from torchcal import randomness
from torchcal.classifiers.admissibility import Bank, fill_bank
from torchcal.classifiers.interface import check_numbers, check_shape
from torchcal.classifiers.sampler import ClassifierSampler
from torchcal.classifiers.setup import Recipe, blame
from torchcal.mcmc.workers import Workers

REALISATIONS = 400


class QuickFit:
    """Any plugin, fitted by its own approximation if `approximate` and it has one, or else by one short chain."""

    def __init__(self, recipe: Recipe, seed: int, approximate: bool = True) -> None:
        self.classifier, self.seed, self.approximate = recipe.build(recipe.fit(seed)), seed, approximate
        self.generator = randomness.stream(recipe.runs.points.device, seed, "chain")

    @cached_property
    @torch.no_grad()
    def bank(self) -> Bank:
        """Realisations from the short chain. They take points that have all the classifier's coordinates."""
        sampler, like = ClassifierSampler(self.classifier, self.generator), self.classifier.runs.points
        state = sampler.start(1, self.generator)
        if sampler.warmup:
            state = sampler.run(state, sampler.warmup * 2 // 3, True, self.generator).state
        draws = sampler.run(state, min(200, sampler.fewest_draws), False, self.generator).kept
        stored, seeds = fill_bank(self.classifier, draws, REALISATIONS, self.seed, Workers())
        return Bank(self.classifier, stored, seeds, like.new_empty(1, 0), like.new_ones(1), 0.0, "predictive")

    @torch.no_grad()
    def p_success(self, points: Tensor, realisations: int = REALISATIONS) -> Tensor:
        """The probability that one new run at each of `points x coordinates` succeeds.

        Without an approximation, it is the mean over some of the short chain's `realisations`.
        """
        name = self.classifier.name
        with blame(name):
            probability = self.classifier.quick_probability(points, self.generator) if self.approximate else None
        if probability is None:
            members = self.bank.members(realisations)
            return torch.cat([self.bank.chances(part, members).mean(0) for part in points.split(2000)])
        check_shape(name, "quick_probability", probability, (len(points),))
        return check_numbers(name, "quick_probability", probability)
