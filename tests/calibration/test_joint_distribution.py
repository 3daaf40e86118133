"""Short versions of experiments/validation/sampler_checks.py. Each z-score has a false-alarm rate of 6e-5."""

import pytest

from experiments.validation.sampler_checks import LIMIT, AsForManyRuns, calibration_ranks, geweke, uniformity
from torchcal.priors.space import Space
from torchcal_plugins.classifiers.clipped_gp import ClippedGP
from torchcal_plugins.classifiers.probit_gp import ProbitGP
from torchcal_plugins.classifiers.probit_regression import ProbitRegression

pytestmark = pytest.mark.filterwarnings("ignore::torchcal.TorchcalWarning")


class Guided(ClippedGP):
    """Its head is one of its three runs, as a large design's is those near the boundary."""

    def advance(self, state, generator, tuning):
        return super().advance(state | {"_guide": state["_free"].new_tensor(1)}, generator, tuning)


class AlgorithmOne(ClippedGP):
    advance = ClippedGP.paper_step


class CountsRunsTwice(ProbitRegression):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.design, self.signs = self.design.repeat(2, 1), self.signs.repeat(2)


def drop_the_jacobian(monkeypatch):
    evaluate = Space.evaluate
    monkeypatch.setattr(Space, "evaluate", lambda self, free, jacobian=True: evaluate(self, free, False))
    monkeypatch.setattr("torchcal_plugins.classifiers.latent.hosted._form", lambda prior: None)


@pytest.mark.parametrize(
    ("plugin", "iterations"),
    [
        (ClippedGP, 30),
        (ProbitGP, 30),
        (ProbitRegression, 30),
        (Guided, 30),
        (AsForManyRuns, 30),
        pytest.param(AlgorithmOne, 300, marks=pytest.mark.slow),
    ],
)
def test_geweke(plugin, iterations):
    scores = geweke(plugin, 200, iterations, seed=0)
    assert (scores.abs() < LIMIT).all(), scores[~(scores.abs() < LIMIT)]


@pytest.mark.parametrize("plugin", [ClippedGP, ProbitGP])
def test_geweke_catches_a_dropped_jacobian(plugin, monkeypatch):
    drop_the_jacobian(monkeypatch)
    assert geweke(plugin, 50, 10, seed=0).abs().max() > LIMIT


def test_geweke_catches_a_likelihood_that_is_counted_twice():
    assert geweke(CountsRunsTwice, 1000, 20, seed=0).abs().max() > LIMIT


@pytest.mark.slow
@pytest.mark.parametrize(("classifier", "count"), [(None, 20), ("probit_regression", 12)])
def test_simulation_based_calibration(classifier, count):
    scores = uniformity(calibration_ranks(classifier, count, seed=0).loc["draws"])
    assert (scores.abs() < LIMIT).all(), scores


@pytest.mark.slow
def test_simulation_based_calibration_catches_a_dropped_jacobian(monkeypatch):
    drop_the_jacobian(monkeypatch)
    assert uniformity(calibration_ranks(None, 12, seed=0).loc["draws"]).abs().max() > LIMIT
