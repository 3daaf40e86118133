"""The classifiers' densities, tails and realisations against plain definitions."""

import math

import numpy as np
import pytest
import torch
from scipy import special, stats
from support.cases import KERNELS
from support.dense import krige, product, tensor
from torch.testing import assert_close

from experiments.common.synthetic import (
    MFIX_PARAMETERS,
    mfix_design,
    mfix_stiffness,
    mfix_threshold,
    mfix_unit_parameters,
)
from torchcal import randomness
from torchcal.classifiers.admissibility import admissible
from torchcal.plugin import Prior, Quantity, Runs, Space, fixed, uniform
from torchcal.priors.space import log_normal
from torchcal_plugins.classifiers.clipped_gp import ClippedGP
from torchcal_plugins.classifiers.latent import sweeps
from torchcal_plugins.classifiers.latent.hosted import Bend, HostSpace
from torchcal_plugins.classifiers.latent.target import QuantileTarget
from torchcal_plugins.classifiers.latent.warp import warp_gradient, warped
from torchcal_plugins.classifiers.probit_gp import ProbitGP
from torchcal_plugins.classifiers.probit_regression import ProbitRegression, point_noise

FAMILIES = ["squared_exponential", "matern32", "matern52"]


def generator(seed=0):
    return torch.Generator().manual_seed(seed)


def fitted(plugin, size=9, **options):
    points = randomness.uniform(generator(), size, 2)
    classifier = plugin(Runs(points, points.sum(1) < 1.1, ("a", "b"), (1, 1)), options, {})
    with torch.no_grad():
        classifier.fitted = classifier.fit(generator())
        return classifier, classifier.start(2, generator())


def covariance(classifier, values, a, b):
    """Of the latent function, at one chain's values: the mean, the sd, then the kernel's parameters."""
    kernel, named = classifier.options["kernel"], dict(zip(classifier.model.correlation.names, values[2:], strict=True))

    def lengths(suffix=""):
        return torch.stack([named[f"length.{column}{suffix}"] for column in "ab"])

    if isinstance(kernel, str):
        return values[1] ** 2 * product(kernel, a, b, lengths())
    return values[1] ** 2 * kernel.formula(a, b, lengths, named.get)


def at_runs(classifier, values):
    points = classifier.runs.points[classifier.fitted["anchors"]]
    noise = 1e-6 * values[1] ** 2 + (classifier.name == "probit_gp" and not classifier.sparse)
    return points, covariance(classifier, values, points, points) + noise * torch.eye(len(points)).double()


def kernel_named(name):
    if name in FAMILIES:
        return name
    kernel = KERNELS[name][0]()
    kernel.formula = KERNELS[name][1]
    return kernel


def sequential(classifier, values, signs, latent=None, quantiles=None):
    """The sum of log masses, the latent values and their quantiles, given either of the last two."""
    factor, white, found, total = torch.linalg.cholesky(at_runs(classifier, values)[1]), [], [], 0
    for i, sign in enumerate(signs):
        centre = values[0] + sum(factor[i, j] * white[j] for j in range(i))
        log_mass = torch.special.log_ndtr(sign * centre / factor[i, i])
        if latent is None:
            white.append(-sign * torch.special.ndtri(quantiles[i] * log_mass.exp()))
        else:
            white.append((latent[i] - centre) / factor[i, i])
        found.append((torch.special.log_ndtr(-sign * white[i]) - log_mass).exp())
        total = total + log_mass
    return total, values[0] + factor @ torch.stack(white), torch.stack(found)


def held(classifier, state):
    order = classifier.fitted["anchors"]
    signs = 2 * classifier.runs.success[order].double() - 1
    target = QuantileTarget(classifier.model, classifier.runs.points[order].numpy(), signs.numpy())
    target.hold(target.position(state["_free"].numpy(), state["latent"].numpy()))
    return target, signs


@pytest.mark.parametrize("plugin", [ClippedGP, ProbitGP])
@pytest.mark.parametrize("kernel", [*FAMILIES, "rbf", "matern", "scaled", "sum", "with_priors"])
@pytest.mark.parametrize("lengths", ["paper", "scaled"])
def test_the_quantile_target_and_its_gradient(plugin, kernel, lengths):
    classifier, state = fitted(plugin, kernel=kernel_named(kernel), lengths=lengths)
    space = classifier.model.space
    free = state["_free"] + 0.2 * randomness.normal(generator(1), 2, space.size)
    with torch.no_grad():
        target, signs = held(classifier, state)
        at, density, gradient = target(free.numpy(), True)
    values, log_prior, to_free = space.evaluate(free)
    values, totals = values.clone().requires_grad_(), []
    for chain in range(2):
        quantiles = sequential(classifier, state["values"][chain], signs, latent=state["latent"][chain])[2]
        total, latent, _ = sequential(classifier, values[chain], signs, quantiles=quantiles)
        assert_close(tensor(at.latent[chain]), latent, rtol=1e-6, atol=1e-6)
        totals.append(total)
    assert (tensor(at.latent) * signs > 0).all()
    assert_close(tensor(density), log_prior + torch.stack(totals), rtol=1e-6, atol=1e-6)
    assert_close(tensor(gradient), to_free(torch.autograd.grad(sum(totals), values)[0]), rtol=1e-5, atol=1e-5)


@torch.no_grad()
def test_the_quantile_targets_gradient_with_many_runs():
    classifier, state = fitted(ProbitGP, 210)
    target, free = held(classifier, state)[0], state["_free"].numpy()
    direction, gradient = np.random.default_rng(0).normal(size=free.shape), target(free, True)[2]
    ends = [target(free + step * direction, False)[1] for step in (1e-5, -1e-5)]
    assert (gradient * direction).sum(-1) == pytest.approx((ends[0] - ends[1]) / 2e-5, rel=1e-5, abs=1e-5)
    assert target.can_be_rough and target(free, True, True)[2] == pytest.approx(gradient, rel=0.02, abs=0.02)


@pytest.mark.parametrize("last", [uniform(0.1, 5), Prior(kind="log_uniform", low=0.1, high=5.0)])
def test_the_hosts_priors_are_the_devices(last):
    priors = [None, fixed(2.0), log_normal(3.0, 1.5), Prior("normal", -math.inf, math.inf, mean=1.0, sd=0.7), last]
    space = Space([Quantity(str(i), prior) for i, prior in enumerate(priors)], torch.device("cpu"))
    free, by_values = randomness.normal(generator(), 3, 4), randomness.normal(generator(1), 3, 5)
    found, expected = HostSpace(space).evaluate(free.numpy()), space.evaluate(free)
    assert_close(
        [*map(tensor, found[:2]), tensor(found[2](by_values.numpy()))], [*expected[:2], expected[2](by_values)]
    )


def test_the_bend_has_its_inverse_and_its_jacobian():
    bend, position = Bend(np.array([1.0, 0.0])), np.random.default_rng(0).normal(0, 3, (20, 2))
    (free, log_slope, pull), up, down = bend(position), bend(position + 1e-6), bend(position - 1e-6)
    slopes = (up[0] - down[0]) / 2e-6
    assert bend.position(free) == pytest.approx(position)
    assert log_slope == pytest.approx(np.log(slopes).sum(1), abs=1e-6)
    assert pull(free).sum(1) == pytest.approx((free * slopes).sum(1) + (up[1] - down[1]) / 2e-6, abs=1e-6)


@pytest.mark.parametrize("kernel", FAMILIES)
def test_the_warps_gradient(kernel):
    classifier, state = fitted(ProbitGP, kernel=kernel)
    points, values, rates = classifier.runs.points, state["values"][:1], tensor([2.0, -5.0]).requires_grad_()
    adjoint = randomness.normal(generator(), 9, 9)
    at, adjoint = (rates * points).expm1() / rates.expm1(), adjoint + adjoint.T
    total = (adjoint * covariance(classifier, values[0], at, at)).sum() - (rates**2 + 0.04).sqrt().sum() / 2
    with torch.no_grad():
        assert_close(warped(points, rates), at)
        lower = classifier.model.correlation.lower(at, values[:, 2:])
        found = warp_gradient(classifier.model, points, rates, values, lower, adjoint[None])
    assert_close(found, torch.autograd.grad(total, rates)[0], rtol=1e-4, atol=1e-4)


@torch.no_grad()
def test_among_many_columns_the_defaults_find_a_sharp_edge_that_the_papers_prior_blurs():
    points, columns = randomness.uniform(generator(), 1200, 10), tuple("abcdefghij")
    success, briers = (points[:, 0] < 0.9) & (points[:, 1] > 0.1), []
    for options in ({"lengths": "paper"}, {}):
        classifier = ProbitGP(Runs(points[:200], success[:200], columns, (1,) * 10), options, {})
        classifier.fitted = classifier.fit(generator())
        briers.append(
            (classifier.quick_probability(points[200:], generator()) - success[200:].double()).square().mean()
        )
    assert briers[1] < 0.7 * briers[0]
    assert classifier.notes()[0].startswith("The classifier stretches the upper end of a, the lower end of b,")


def test_the_compiled_normal_functions_far_into_both_tails():
    points = np.concatenate([np.linspace(-45, 37, 821), [-1e3, -1e5]])
    assert [sweeps.log_ndtr(z) for z in points] == pytest.approx(special.log_ndtr(points), rel=1e-11, abs=0)
    assert [sweeps.ndtri_exp(p) for p in special.log_ndtr(points)] == pytest.approx(points, rel=1e-10, abs=1e-10)
    levels = np.linspace(0.001, 0.999, 50)
    for centre in (-40.0, -8.5, 0.0, 40.0):
        expected = stats.truncnorm.isf(levels, -centre, np.inf, centre)
        assert sweeps.positive_normal(np.full(50, centre), np.log(levels)) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("plugin", "options"),
    [
        *((ClippedGP, {"kernel": family}) for family in FAMILIES),
        (ProbitGP, {"kernel": "matern32"}),
        (ProbitGP, {"kernel": "matern32", "approximation": "sparse", "rank": 6}),
    ],
)
@torch.no_grad()
def test_realisations_have_the_kriging_mean_and_covariance(plugin, options):
    """Twenty figures within five standard errors: a false-alarm rate of about 1e-4, allowing for skew."""
    classifier, state = fitted(plugin, **options)
    count, values, latent = 6000, state["values"][0], state["latent"][0]
    runs, known = at_runs(classifier, values)
    points = torch.cat([tensor([[0.5, 0.5], [0.55, 0.5], [1.0, 0.0], [0.0, 1.0]]), runs[:1] + 0.02])
    cross, prior = covariance(classifier, values, points, runs), covariance(classifier, values, points, points)
    mean, spread = krige(known, latent - values[0], known[:, :0], cross, cross[:, :0], prior)
    seeds, states = list(range(count)), {"values": values.expand(count, -1), "latent": latent.expand(count, -1)}
    on_slice = classifier.realise_many(classifier.precompute(states, seeds), seeds, "predictive")
    errors = on_slice(torch.arange(count), points[:1, :0])(points.expand(count, -1, -1))[..., 0] - values[0] - mean
    products = errors[:, :, None] * errors[:, None]
    assert (errors.mean(0).abs() < 5 * errors.std(0) / count**0.5).all()
    assert ((products.mean(0) - spread).abs() < 5 * products.std(0) / count**0.5).all()
    assert_close(classifier.mean({"values": values, "latent": latent})(points), values[0] + mean, rtol=1e-6, atol=1e-6)
    # The sign is what counts, so the draws must be close to normal as well: within 0.03, plus sampling error.
    for scores in (errors / spread.diagonal().sqrt()).T:
        assert stats.kstest(scores, "norm").statistic < 0.03 + stats.kstwo.isf(1e-5, count)


@pytest.mark.parametrize("kernel", ["rbf", "matern"])
@torch.no_grad()
def test_realisations_of_a_users_kernel_come_close_to_kriging(kernel):
    """They interpolate a joint draw on a finite set, so the sd may be 15% off, besides 4.5 standard errors."""
    classifier, state = fitted(ClippedGP, kernel=kernel_named(kernel))
    count, values, latent = 2000, tensor([0.2, 1, 0.5, 0.7]), state["latent"][0]
    (runs, known), points = at_runs(classifier, values), randomness.uniform(generator(3), 6, 2)
    cross, prior = covariance(classifier, values, points, runs), covariance(classifier, values, points, points)
    mean, spread = krige(known, latent - values[0], known[:, :0], cross, cross[:, :0], prior)
    seeds, states = list(range(count)), {"values": values.expand(count, -1), "latent": latent.expand(count, -1)}
    on_slice = classifier.realise_many(classifier.precompute(states, seeds), seeds, "predictive")
    draws = on_slice(torch.arange(count), points[:1, :0])(points.expand(count, -1, -1))[..., 0]
    scores = (draws - values[0] - mean) / spread.diagonal().sqrt()
    assert scores.mean(0).abs().max() < 4.5 / count**0.5
    assert (scores.std(0) - 1).abs().max() < 0.15 + 4.5 / (2 * count) ** 0.5


@pytest.mark.parametrize("plugin", [ClippedGP, ProbitGP])
@torch.no_grad()
def test_leave_one_out_draws_from_each_runs_conditional(plugin):
    classifier, state = fitted(plugin)
    values, latent = state["values"][0], state["latent"][0]
    precision, order = torch.linalg.inv(at_runs(classifier, values)[1]), classifier.fitted["anchors"]
    noise, found = (
        randomness.normal(generator(), 9),
        classifier.leave_one_out({"values": values, "latent": latent}, generator()),
    )
    mean = latent - precision @ (latent - values[0]) / precision.diagonal()
    assert_close(found[order], mean + noise * precision.diagonal().rsqrt(), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("plugin", [ClippedGP, ProbitGP])
@torch.no_grad()
def test_the_sparse_classifier_agrees_with_the_exact_one(plugin):
    """Its approximation may move p_success by 0.05 on average."""
    found, points = [], randomness.uniform(generator(5), 100, 2)
    for options in ({}, {"approximation": "sparse", "rank": 27}):
        classifier, random = fitted(plugin, 80, **options)[0], generator()
        state, draws = classifier.start(8, random), []
        for i in range(100):
            draws.append(state := classifier.advance(state, random, i < 50))
        states, seeds = {key: torch.cat([d[key] for d in draws[50:]]) for key in ("values", "latent")}, list(range(400))
        on_slice = classifier.realise_many(classifier.precompute(states, seeds), seeds, "predictive")
        latent = on_slice(torch.arange(400), points[:1, :0])(points.expand(400, -1, -1))[..., 0]
        found.append(classifier.success_probability(latent).mean(0))
    assert (found[0] - found[1]).abs().mean() < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@torch.no_grad()
def test_the_sparse_classifier_finds_two_columns_that_only_act_together(seed):
    """Its first few hundred runs seldom show the product, and switch both of its columns off."""
    design, names = mfix_design(20_000, seed), tuple(MFIX_PARAMETERS)
    points = tensor(mfix_unit_parameters(design))
    runs = Runs(points, torch.tensor(mfix_stiffness(design) < mfix_threshold(design)), names, (1,) * len(names))
    lengths = ProbitGP(runs, {"kernel": "squared_exponential", "rank": 100}, {}).fit(generator(seed))["values"][2:]
    active = {name for name, length in zip(names, lengths, strict=True) if length < 5}
    assert active == {"Ea_c", "logC_c", "Ea_a", "logC_a", "dH_c", "dS_c"}


@pytest.mark.parametrize("basis", ["linear", "quadratic", "interactions"])
def test_probit_regressions_density(basis):
    classifier, state = fitted(ProbitRegression, basis=basis)
    a, b = (2 * classifier.runs.points - 1).T
    terms = {"(intercept)": a**0, "a": a, "b": b, "a^2": a * a, "b^2": b * b, "a*b": a * b}
    names = [name.removeprefix("coefficient.") for name in classifier.trace(state)]
    assert names == list(terms)[: {"linear": 3, "quadratic": 5, "interactions": 6}[basis]]
    beta = state["beta"].requires_grad_()
    latent = beta @ torch.stack([terms[name] for name in names])
    expected = torch.special.log_ndtr(torch.where(classifier.runs.success, latent, -latent)).sum(-1)
    expected = expected - beta.square().sum(-1) / 50
    assert_close(
        classifier._log_density(state["_free"], True), (expected, 5 * torch.autograd.grad(expected.sum(), beta)[0])
    )


def test_point_noise_is_independent_between_points_and_seeds():
    """A false-alarm rate of about 2e-4."""
    grid = torch.cartesian_prod(*[torch.linspace(0, 1, 5, dtype=torch.float64)] * 2)
    noise = point_noise(grid, torch.arange(4000)[:, None])
    assert stats.kstest(noise.flatten(), "norm").pvalue > 1e-4
    pairs = torch.cat([noise[:-1], noise[1:]], 1).T.corrcoef() - torch.eye(50)
    assert pairs.abs().max() < stats.norm.isf(0.5e-4 / math.comb(50, 2)) / 4000**0.5


def test_admissibility_counts_the_weight_of_the_failing_points():
    latent, weights = tensor([[1, 1, 1], [0, 1, 1], [-1, -1, 1], [1, 1, -1]]), tensor([0.1, 0.2, 0.7])
    assert admissible(latent, weights, 0.0).tolist() == [True, False, False, False]
    assert admissible(latent, weights, 0.3).tolist() == [True, True, True, False]
