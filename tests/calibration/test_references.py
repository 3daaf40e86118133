"""The posteriors of `tiny` and `toy`, against references from independent code.

A quantile passes if the share of draws below it is within four Monte Carlo errors of its level, the
reference's included. That has a false-alarm rate of 6e-5.
"""

import json
from pathlib import Path

import numpy as np
import pytest
from arviz_stats.base import array_stats
from support import tiny_posterior

import torchcal
from experiments.common.synthetic import write_mfix

pytestmark = pytest.mark.filterwarnings("ignore::torchcal.TorchcalWarning")

STUDIES = Path(__file__).parents[1] / "studies"
REFERENCES = {name: json.loads((STUDIES / name / "reference.json").read_text()) for name in ("tiny", "toy")}
LEVELS = np.array(REFERENCES["tiny"]["levels"])
# The stored references state no error. Against `tiny_posterior`, the shares of tiny's are off by up to 0.014, which is
# about two standard errors of this many independent draws.
STORED_DRAWS = 5000
CASES = [
    ("tiny", "probit_regression"),
    pytest.param("tiny", "clipped_gp", marks=pytest.mark.slow),
    pytest.param("tiny", "probit_gp", marks=pytest.mark.slow),
    pytest.param("toy", "clipped_gp", marks=pytest.mark.slow),
]


def calibrate(name, plugin, bank="auto", **settings):
    study = torchcal.Study.from_file(STUDIES / name / "study.toml", [f"admissibility.bank={bank}"])
    return torchcal.calibrate(study, classifier=plugin, workers=1, progress=False, **settings)


def check_quantiles(result, expected, coupled=True, reference_draws=STORED_DRAWS):
    details = result.details
    draws = (result.draws if coupled else result.ignoring_failures)["t"].to_numpy()
    row = details["parameters" if coupled else "ignoring_failures"]["t"]
    variance = LEVELS * (1 - LEVELS) * (1 / min(row["ess_bulk"], row["ess_tail"]) + 1 / reference_draws)
    if coupled:  # an error in p bar moves a share by at most the share's own spread times that relative error
        variance += LEVELS * (1 - LEVELS) * details["classifier"]["p_admissible_error"] ** 2
    assert (abs((draws[:, None] < expected).mean(0) - LEVELS) < 4 * np.sqrt(variance)).all(), np.quantile(draws, LEVELS)
    assert abs(np.quantile(draws, LEVELS) - expected).mean() < 0.02


@pytest.mark.parametrize(("name", "plugin"), CASES)
def test_marginal_and_the_matrix_b(name, plugin):
    result, expected = calibrate(name, plugin, 8000 if name == "tiny" else 4000), REFERENCES[name][plugin]
    assert result.converged and result.study.settings.sampler.coupling == "marginal"
    check_quantiles(result, REFERENCES[name]["ignoring_failures"], coupled=False)
    check_quantiles(result, expected["marginal"])
    if plugin == "probit_regression":
        for coupled, exact in zip((False, True), tiny_posterior.quantiles(LEVELS), strict=True):
            check_quantiles(result, exact, coupled, tiny_posterior.EFFECTIVE_DRAWS)

    found = result.admissible({"t": [float(t) for t in expected["p_admissible_at"]]})["p_admissible"]
    np.testing.assert_allclose(found, list(expected["p_admissible_at"].values()), atol=0.05)
    means, wanted = result.row_means, expected["row_means"]
    if plugin == "probit_gp":
        # Its row means are so sparse near 0.9 that their 95% quantile has a Monte Carlo error of about 0.05. So the
        # share beyond the reference's quantile is tested. The rows are in the order of their four chains.
        beyond = (means > wanted[-1]).reshape(4, -1).astype(float)
        size = array_stats.ess(beyond, chain_axis=0, draw_axis=1, method="mean")
        assert beyond.mean() == pytest.approx(0.05, abs=4 * np.sqrt(0.05 * 0.95 / size))
        wanted = wanted[:-1]
    np.testing.assert_allclose(np.quantile(means, LEVELS[: len(wanted)]), wanted, atol=0.05)
    for key in ("almost_always_fail", "almost_always_succeed"):
        assert result.details["informativeness"][key] == pytest.approx(expected[key], abs=0.05)
    assert any("where the data fit best" in warning for warning in result.warnings) == (name == "tiny")


@pytest.mark.slow
@pytest.mark.parametrize(("name", "plugin"), CASES)
def test_cut(name, plugin):
    result = calibrate(name, plugin, coupling="cut")
    assert result.converged
    check_quantiles(result, REFERENCES[name][plugin]["cut"])


@pytest.mark.slow
def test_the_papers_algorithm_agrees_on_toy():
    result = calibrate("toy", "clipped_gp", coupling="paper", warmup=300, draws=900)
    check_quantiles(result, REFERENCES["toy"]["clipped_gp"]["marginal"])


@pytest.mark.parametrize(
    ("name", "depends"), [("toy", True), pytest.param("mfix_shaped", False, marks=pytest.mark.slow)]
)
def test_auto_chooses_whether_failures_depend_on_x(name, depends, tmp_path, monkeypatch):
    class Chosen(Exception):
        pass

    def stop(context, classifier, **rest):
        raise Chosen(classifier.study.settings.classifier.depends_on_x)

    monkeypatch.setattr("torchcal.jobs.pipelines.sample_failures", stop)
    path = STUDIES / name / "study.toml" if name == "toy" else write_mfix(tmp_path)
    with pytest.raises(Chosen) as caught:
        torchcal.classify(torchcal.Study.from_file(path, ["classifier.depends_on_x=auto"]), workers=1, progress=False)
    assert caught.value.args == (depends,)
