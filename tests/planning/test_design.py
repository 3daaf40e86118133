"""First designs, against the priors' own quantiles."""

import numpy as np
import pyro.distributions as dist
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import torchcal
from torchcal.planning.design import first_design, prior_medians

UNIT = {"bounds": [0, 1]}


def study_of(parameters, **changes):
    return torchcal.Study(parameters=parameters, outputs={"y": {"observed": 1.0, "noise_sd": 0.1}}, **changes)


def test_it_is_a_latin_hypercube_in_each_priors_quantiles():
    priors = {
        "a": ({"bounds": [2, 5]}, stats.uniform(2, 3)),
        "b": ({"prior": "log_uniform", "bounds": [1e-3, 10]}, stats.loguniform(1e-3, 10)),
        "c": ({"prior": "normal", "mean": 4, "sd": 2}, stats.norm(4, 2)),
        "d": (dist.Gamma(3.0, 2.0), stats.gamma(3, scale=0.5)),
    }
    study = study_of({name: pair[0] for name, pair in priors.items()} | {"e": {"fixed": 7}})
    table, middle = first_design(study, 20), prior_medians(study).iloc[0]
    assert list(table) == list("abcde") and (table["e"] == 7).all()
    for name, (_, exact) in priors.items():
        # Quantiles of 20,000 draws are within 0.015 of the exact ones, but for once in 4,000.
        assert np.abs(np.sort(exact.cdf(table[name])) - (np.arange(20) + 0.5) / 20).max() < 0.025 + 0.015
        assert exact.cdf(middle[name]) == pytest.approx(0.5, abs=0.015)


def test_it_follows_a_weight():
    study = study_of({"a": UNIT, "b": UNIT}, weight=lambda t: (t["b"] > 0.7) * t["a"])
    table = first_design(study, 60)
    assert (table["b"] > 0.7).all() and prior_medians(study)["b"][0] > 0.7
    assert stats.kstest(table["a"], lambda a: a**2).statistic < 0.1


def test_a_weight_that_allows_nothing_is_refused():
    with pytest.raises(torchcal.InputError, match="weight is above 0 at only 0"):
        first_design(study_of({"a": UNIT}, weight=lambda t: t["a"] > 2), 5)


def test_it_keeps_away_from_earlier_runs():
    a, b = np.random.default_rng(0).random((2, 20)) * [[0.5], [1]]
    table = first_design(study_of({"a": UNIT, "b": UNIT}, runs={"a": a, "b": b, "y": a + b}), 12)
    assert (table["a"] > 0.5).sum() >= 10 and cdist(table, np.c_[a, b]).min() > 0.03
