"""Where runs succeed, from a quick fit of the study's classifier."""

import torch
from torch import Tensor

from torchcal import randomness
from torchcal.classifiers.admissibility import make_slice
from torchcal.classifiers.quick import QuickFit
from torchcal.classifiers.setup import Recipe
from torchcal.gp.correlation import join
from torchcal.registry import CLASSIFIERS
from torchcal.study import Study

_MOST_SLICE = 12
_REALISATIONS = 48


def with_usable_classifier(study: Study) -> Study:
    """The study, with "probit_gp" in place of the default if one point has both failed and succeeded."""
    settings = study.settings.classifier
    strict = settings.name == "auto" and study.classifier == "clipped_gp"
    if not (strict and study.label_conflicts(settings.depends_on_x is not False)):
        return study
    study = study.with_settings({"classifier.name": "probit_gp"})
    study.notes = [*study.notes, 'A repeated run both failed and succeeded, so the classifier is "probit_gp".']
    return study


class Chances:
    """It depends on the inputs unless the study says otherwise, since its lengths can learn that they do not matter."""

    def __init__(self, study: Study, device: torch.device, seed: int) -> None:
        self.inputs, self.p_tol = study.run_x.shape[1], study.settings.admissibility.p_tol
        self.on_x = bool(study.inputs) and study.settings.classifier.depends_on_x is not False
        x, weights = make_slice(study, self.on_x, device)
        rows = torch.linspace(0, len(x) - 1, min(len(x), _MOST_SLICE), device=device).round().long()
        if self.on_x and len(study.inputs) > 1:  # failures lie towards the edges
            rows = torch.cat([rows[::2], x.argmin(0), x.argmax(0)]).unique()
        self.x, self.weights, self.fit = x[rows], weights[rows] / weights[rows].sum().clamp(min=1e-300), None
        self.deterministic = CLASSIFIERS.find(study.classifier).deterministic
        if not study.success.all():
            study.require_objects("classifier.", "hyperparameters.classifier.")
            if self.deterministic:
                study.require_separable(self.on_x)
            self.fit = QuickFit(Recipe.of(study, self.on_x, device), randomness.derive_seed(seed, "classifier"))

    def of_runs(self, points: Tensor) -> Tensor:
        """The chance of success at points that have every coordinate."""
        if self.fit is None:
            return torch.ones_like(points[:, 0])
        return self.fit.p_success(points if self.on_x else points[:, self.inputs :], _REALISATIONS)

    def of_theta(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The chance that each theta is admissible, and the slice's inputs that decide it.

        The slice's points are taken to fail in order of their chances, so the worst one beyond `p_tol` decides.
        """
        if self.fit is None:
            return torch.ones_like(theta[:, 0]), self.x[:1].expand(len(theta), -1)
        chances = self.fit.p_success(join(self.x, theta).flatten(0, 1), _REALISATIONS)
        chances, order = chances.view(len(theta), -1).sort(1)
        place = (self.weights[order].cumsum(1) <= self.p_tol * (1 + 1e-12)).sum(1, keepdim=True)
        place = place.clamp(max=len(self.x) - 1) * (self.p_tol > 0)
        return chances.gather(1, place)[:, 0], self.x[order.gather(1, place)[:, 0]]
