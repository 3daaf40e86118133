"""The probability that a run succeeds, from a quick fit of the study's classifier."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcal import randomness
from torchcal.classifiers.admissibility import make_slice
from torchcal.classifiers.quick import QuickFit
from torchcal.classifiers.setup import Recipe
from torchcal.gp.correlation import join
from torchcal.registry import CLASSIFIERS
from torchcal.study import Study

# Both are small, since every particle is classified at every move. Only the choice of runs depends on them.
_MOST_SLICE_POINTS = 12
_REALISATIONS = 48


def with_usable_classifier(study: Study) -> Study:
    """The study, with "probit_gp" in place of the default if one point has both failed and succeeded."""
    settings = study.settings.classifier
    default_is_deterministic = settings.name == "auto" and study.classifier == "clipped_gp"
    if not (default_is_deterministic and study.label_conflicts(settings.depends_on_x is not False)):
        return study
    study = study.with_settings({"classifier.name": "probit_gp"})
    study.notes = [*study.notes, 'A repeated run both failed and succeeded, so the classifier is "probit_gp".']
    return study


class Admissibility(NamedTuple):
    """For n values of theta: the probability that each is admissible, and the `n x inputs` that decide it."""

    probability: Tensor
    critical_inputs: Tensor


class SuccessProbability:
    """The classifier that planning uses. If no run has failed, or they are ignored, every probability is 1.

    It depends on the inputs unless the study says otherwise, since its lengths can learn that they do not matter.

    Attributes:
        x, weights: a few points of the slice, which is the inputs at which an admissible theta must work.
        deterministic: whether the classifier rules out that one point both fails and succeeds.
    """

    def __init__(self, study: Study, device: torch.device, seed: int, ignore_failures: bool = False) -> None:
        self.p_tol = study.settings.admissibility.p_tol
        self.depends_on_x = bool(study.inputs) and study.settings.classifier.depends_on_x is not False
        x, weights = make_slice(study, self.depends_on_x, device)
        rows = torch.linspace(0, len(x) - 1, min(len(x), _MOST_SLICE_POINTS), device=device).round().long()
        if self.depends_on_x and len(study.inputs) > 1:
            # Failures tend to lie towards the edges, so each input's extremes replace half of the points.
            rows = torch.cat([rows[::2], x.argmin(0), x.argmax(0)]).unique()
        self.x = x[rows]
        self.weights = weights[rows] / weights[rows].sum().clamp(min=1e-300)
        self.deterministic = CLASSIFIERS.find(study.classifier).deterministic
        self._input_width = study.run_x.shape[1]
        self.fit: QuickFit | None = None
        if not (study.success.all() or ignore_failures):
            study.require_objects("classifier.", "hyperparameters.classifier.")
            if self.deterministic:
                study.require_separable(self.depends_on_x)
            recipe = Recipe.of(study, self.depends_on_x, device)
            self.fit = QuickFit(recipe, randomness.derive_seed(seed, "classifier"))

    def of_runs(self, points: Tensor) -> Tensor:
        """The probability of success at `n x coordinates` points, which have both inputs and parameters."""
        if self.fit is None:
            return torch.ones_like(points[:, 0])
        if not self.depends_on_x:
            points = points[:, self._input_width :]
        return self.fit.p_success(points, _REALISATIONS)

    def admissibility(self, theta: Tensor) -> Admissibility:
        """A theta is admissible if the simulator fails on at most the share `p_tol` of the slice.

        The slice's points are taken to fail in the order of their probabilities. So the first one whose cumulative
        weight exceeds `p_tol` decides, and its probability of success is that of admissibility.
        """
        if self.fit is None:
            return Admissibility(torch.ones_like(theta[:, 0]), self.x[:1].expand(len(theta), -1))
        p_success = self.fit.p_success(join(self.x, theta).flatten(0, 1), _REALISATIONS)
        ascending, order = p_success.view(len(theta), -1).sort(1)
        deciding = torch.zeros_like(order[:, :1])
        if self.p_tol > 0:
            tolerated = self.weights[order].cumsum(1) <= self.p_tol * (1 + 1e-12)
            deciding = tolerated.sum(1, keepdim=True).clamp(max=len(self.x) - 1)
        return Admissibility(ascending.gather(1, deciding)[:, 0], self.x[order.gather(1, deciding)[:, 0]])
