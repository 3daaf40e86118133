"""Likelihoods with no closed form, against quadrature on the true simulator, and against the normal's closed form."""

from dataclasses import replace

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from scipy import special, stats
from support.cases import CASES, make_model, make_study, positions, resolved, tables
from support.surrogates import GRID, X, assert_matches, decay, decay_runs, decay_study, moments
from torch.testing import assert_close

import torchcal
from torchcal import randomness
from torchcal.calibration import blocks, predict
from torchcal.calibration.site_fitting import with_sites

pytestmark = pytest.mark.filterwarnings("ignore::torchcal.TorchcalWarning")

QUIET = {"progress": False, "workers": 1}
SETTINGS = np.repeat(X, 3)
TRUE = np.exp(-GRID[:, None] * SETTINGS)
COUNTS = np.array([9, 5, 8, 6, 3, 7, 2, 5, 3, 1, 4, 2, 0, 2, 1.0])
SKEWED = np.array([0.9, 0.52, 0.71, 0.36, 0.61, 0.4, 0.25, 0.39, 0.22, 0.3, 0.17, 0.15, 0.1, 0.2, 0.12])
POISSON = {"noise": lambda value: dist.Poisson(value)}
GAMMA = {
    "noise": lambda value, shape: dist.Gamma(shape, shape / value),
    "noise_parameters": {"shape": dist.LogNormal(3.0, 1.0)},
}


def disguised_normal(value, noise_sd):
    """The normal likelihood, in a form that is not recognised as such."""
    return dist.TransformedDistribution(dist.Normal(0 * value, 1.0), [dist.transforms.AffineTransform(value, noise_sd)])


def counts_study(function, **changes):
    field = {"x": SETTINGS, "y": COUNTS}
    return decay_study(**{"runs": None, "field": field, "outputs": {"y": POISSON}} | changes, emulator=function)


def rate(x, t):
    return {"y": 12 * decay(x, t)["y"]}


def test_counts_of_an_exact_simulator():
    result = torchcal.calibrate(counts_study({"function": rate}), **QUIET)
    assert_matches(result, "t", moments(GRID, stats.poisson.logpmf(COUNTS, 12 * TRUE).sum(1)))
    assert result.trustworthy and "misses the measurements by" in result.checks["fit"].message

    weights = special.softmax(stats.poisson.logpmf(COUNTS, 12 * TRUE).sum(1))
    pmf = weights @ stats.poisson.pmf(np.arange(60), 12 * np.exp(-GRID[:, None]))
    mean, sd = moments(np.arange(60), np.log(pmf))
    new = result.predict({"x": [1.0]}, "measurement").iloc[0]
    assert (new["y_mean"], new["y_sd"]) == pytest.approx((mean, sd), abs=0.15)
    assert [new["y_q05"], new["y_q95"]] == pytest.approx(np.searchsorted(pmf.cumsum(), [0.05, 0.95]), abs=1.001)


@pytest.mark.slow
def test_the_emulators_error_is_integrated_out_of_counts():
    """Replicates share an error whose sd is as large as the noise, and a rate below 0 counts as 0."""
    nodes = np.linspace(-6, 6, 601)
    rates = (12 * np.exp(-GRID[::10, None] * X)[..., None] + 1.5 * nodes).clip(1e-12)
    cells = stats.poisson.logpmf(COUNTS.reshape(-1, 3, 1), rates[:, :, None]).sum(2)
    expected = moments(GRID[::10], special.logsumexp(cells - 0.5 * nodes**2, -1).sum(1))
    assert expected[1] > 1.3 * moments(GRID, stats.poisson.logpmf(COUNTS, 12 * TRUE).sum(1))[1]
    result = torchcal.calibrate(counts_study({"function": lambda x, t: {"y": (rate(x, t)["y"], 1.5)}}), **QUIET)
    assert_matches(result, "t", expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    "emulator", [{"function": decay}, {"name": "gp"}, {"fit": "runs_only"}], ids=["function", "joint", "runs_only"]
)
def test_a_likelihoods_own_parameter_is_calibrated(emulator):
    shapes = np.exp(np.linspace(0, 6, 301))
    density = stats.gamma.logpdf(SKEWED, shapes[:, None, None], scale=TRUE[::6] / shapes[:, None, None]).sum(-1)
    density += stats.norm.logpdf(np.log(shapes), 3, 1)[:, None]
    study = decay_study(
        runs=decay_runs(60), field={"x": SETTINGS, "y": SKEWED}, outputs={"y": GAMMA}, emulator=emulator
    )
    result = torchcal.calibrate(study, **QUIET)
    assert result.trustworthy
    assert_matches(result, "t", moments(GRID[::6], special.logsumexp(density, 0)))
    assert_matches(result, "noise.shape", moments(shapes, special.logsumexp(density, 1)))
    assert result.priors["noise.shape"].log_prob(torch.tensor(20.0)) == pytest.approx(
        stats.lognorm.logpdf(20, 1, scale=np.exp(3))
    )


@pytest.mark.slow
def test_counts_with_a_discrepancy():
    """The reference integrates the discrepancy out by importance sampling from its prior."""
    study = counts_study(
        {"function": rate},
        discrepancy={"enabled": True, "mean": "zero"},
        hyperparameters={"discrepancy.sd": 0.5, "discrepancy.length": 0.5},
    )
    covariance = (0.5 * study.outputs[0].scale) ** 2 * np.exp(-(((X[:, None] - X) / 3 / 0.5) ** 2))
    discrepancies = np.random.default_rng(0).multivariate_normal(np.zeros(5), covariance, 40_000)
    grid = GRID[::20]
    rates = (12 * np.exp(-grid[:, None, None] * X) + discrepancies).clip(1e-12)
    density = (COUNTS.reshape(-1, 3).sum(1) * np.log(rates) - 3 * rates).sum(-1)
    result = torchcal.calibrate(study, **QUIET)
    assert_matches(result, "t", moments(grid, special.logsumexp(density, 1)))
    mean, sd = moments(discrepancies[:, 1], special.logsumexp(density, 0))
    found = result.predict({"x": [X[1]]}, "discrepancy").iloc[0]
    assert (found["y_mean"], found["y_sd"]) == pytest.approx((mean, sd), abs=4 * sd / np.sqrt(400))


def twins(name):
    """A case with known noise: with the normal's closed form, and with the same likelihood taken for any other."""
    shape, changes = CASES[name]
    entries = changes.get("outputs", {"y_*": {}})
    models = []
    for noise in ("normal", disguised_normal):
        outputs = {key: entry | {"noise_sd": 0.2, "noise": noise} for key, entry in entries.items()}
        study = make_study(tables(**shape), **changes | {"outputs": outputs})
        if models:  # the same scales, although another likelihood's measurements are clipped in finding them
            study.outputs = tuple(
                replace(theirs, noise=own.noise)
                for own, theirs in zip(study.outputs, models[0].study.outputs, strict=True)
            )
        models.append(make_model(resolved(study)))
    return models


TWINS = ["one_output", "replicates", "ragged_outputs_joint", "basis_imputed", "curve", "curve_basis_no_x", "sparse"]


@pytest.mark.parametrize("name", TWINS)
@torch.no_grad()
def test_a_disguised_normal_has_the_normals_marginal_likelihood_and_predictions(name):
    """The mean over z of the augmented likelihood is the marginal one, although the sites have been spoilt."""
    normal, general = twins(name)
    sites = general.likelihood.sites
    general = with_sites(
        general, replace(sites, mean=sites.mean + 0.1 * sites.variance.sqrt(), variance=1.1 * sites.variance)
    )
    generator, count, gaps = randomness.stream(general.device, 0), 1000, []
    for free in positions(normal.space, 2).split(1):
        normals = randomness.normal(generator, count, general.likelihood.auxiliary)
        values = general.space.values(torch.cat([free.expand(count, -1), normals], 1))
        density = blocks.log_likelihood(general, values, False)[0]
        weights = density.softmax(0)
        error = (weights.square().sum() - 1 / count).sqrt()
        gaps.append(
            (density.logsumexp(0) - blocks.log_likelihood(normal, normal.space.values(free), False)[0][0], error)
        )
    (first, first_error), (second, second_error) = gaps
    assert max(first_error, second_error) < 0.1 and abs(first - second) < 4 * first_error.hypot(second_error)

    x, noise = torch.full((1, normal.field.x.shape[1]), 0.43).double(), torch.zeros(1, len(normal.field.spare)).double()
    expected = predict.predict(normal, normal.space.values(free), x, "reality", noise)
    chosen = torch.multinomial(weights, 100, True, generator=generator)
    mean, sd = predict.predict(general, values[chosen], x, "reality", noise).summary(())
    limit = 4 * (1 / 100 + weights.square().sum()).sqrt()
    assert ((mean - expected.mean[0]).abs() < limit * sd).all() and (
        (sd / expected.variance[0].sqrt()).log().abs() < limit
    ).all()


@pytest.mark.parametrize("name", ["replicates", "ragged_outputs_joint", "basis_imputed", "curve"])
@torch.no_grad()
def test_the_gradient_is_that_of_the_value(name):
    shape, changes = CASES[name]
    outputs = {key: entry | GAMMA for key, entry in changes.get("outputs", {"y_*": {}}).items()}
    model = make_model(resolved(make_study(tables(**shape), **changes | {"outputs": outputs})))
    whole = blocks.WholeBlock(model)
    free, direction = positions(model.space, 2), positions(model.space, 2, 1)
    slope = (whole(free + 1e-5 * direction, False)[0] - whole(free - 1e-5 * direction, False)[0]) / 2e-5
    assert_close((whole(free, True)[1] * direction).sum(-1), slope, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("noise", [lambda value, noise_sd: dist.Normal(value, noise_sd), "normal"])
def test_a_normal_keeps_its_closed_form_whoever_declares_it(noise):
    model = make_model(resolved(make_study(outputs={"y_1": {"noise": noise}})))
    assert not model.likelihood.terms and "noise.sd" in model.names


def test_a_misfit_and_an_outlier_are_found():
    wrong = COUNTS.copy()
    wrong[7] = 40
    brief = QUIET | {"draws": 60, "warmup": 60}
    result = torchcal.calibrate(counts_study({"function": rate}, field={"x": SETTINGS, "y": wrong}), **brief)
    assert not result.checks["outliers"].ok and "= 40 in field, row 8" in result.checks["outliers"].message
    result = torchcal.calibrate(counts_study({"function": rate}, field={"x": SETTINGS, "y": 3 * COUNTS[::-1]}), **brief)
    assert not result.checks["fit"].ok


class Unsampled(dist.Laplace):
    def sample(self, sample_shape=()):
        raise NotImplementedError


def test_a_likelihood_that_cannot_be_sampled_is_not_judged(real_report, tmp_path):
    study = counts_study({"function": rate}, outputs={"y": {"noise": lambda value: Unsampled(value, 1.0)}})
    with pytest.warns(torchcal.TorchcalWarning, match="`fit` did not pass or fail"):
        result = torchcal.calibrate(study, draws=20, warmup=20, out=tmp_path, **QUIET)
    assert result.checks["fit"].message.startswith("Not judged: outputs.y.noise cannot be sampled")
    assert "cannot be sampled" in (tmp_path / "report.html").read_text()
    with pytest.raises(torchcal.InputError, match="a new measurement cannot be predicted"):
        result.predict({"x": [1.0]}, "measurement")


@pytest.mark.parametrize(
    ("entry", "words"),
    [
        ({"noise": "poison"}, 'no likelihood "poison"'),
        ({"noise": lambda value, shape: dist.Gamma(shape, shape / value)}, '"shape", with no prior'),
        (POISSON | {"noise_parameters": {"shape": 2.0}}, "which the likelihood does not take"),
        (POISSON | {"noise_sd": 1.0}, "takes no argument `noise_sd`"),
        ({"noise": lambda value: value}, "returned a Tensor"),
        ({"noise": lambda value: dist.Normal(value.sum(), 1.0)}, "one batch entry for each value"),
        ({"noise": lambda value: 1 / 0}, "outputs.y.noise raised ZeroDivisionError"),
        (GAMMA, 'row 13: "y" = 0 has no finite density'),
        ({"noise": lambda value: dist.Bernoulli(value)}, 'row 1: "y" = 9 has no finite density'),
    ],
)
def test_a_bad_likelihood_is_refused_by_its_cause(entry, words):
    with pytest.raises(torchcal.InputError, match=words):
        torchcal.calibrate(counts_study({"function": rate}, outputs={"y": entry}), **QUIET)
