"""The moves on targets with closed forms.

Chains are independent, so their last positions are too, and each test's false-alarm rate is 1e-4.
"""

import math

import pytest
import torch
from scipy import stats
from support.dense import tensor

from torchcal import randomness
from torchcal.mcmc import tempering
from torchcal.mcmc.adaptation import adjusted_path
from torchcal.mcmc.hamiltonian import Hamiltonian
from torchcal.mcmc.jump import jump
from torchcal.mcmc.metric import find_mode, fisher_root, laplace_root
from torchcal.mcmc.metropolis import RandomWalk, accept
from torchcal.mcmc.mixture import Mixture, fit_mixture
from torchcal.mcmc.reflective import ReflectiveHamiltonian

ROOT = tensor([[10.0, 0, 0], [0.9, 0.3, 0], [0, 0.01, 0.02]])
UNROOT = torch.linalg.inv(ROOT)


@pytest.fixture
def generator():
    return torch.Generator().manual_seed(0)


def differentiated(function):
    def log_density(position, gradient):
        with torch.enable_grad():
            position = position.detach().requires_grad_()
            value = function(position)
            return value.detach(), torch.autograd.grad(value.sum(), position)[0]

    return log_density


def narrow_normal(position, gradient):
    white = position @ UNROOT.T
    return -0.5 * white.square().sum(-1), -white @ UNROOT


def two_modes(position):
    """Weights 0.25 and 0.75, at -3 and 3 in both coordinates, with sds 0.2 and 0.5."""
    modes = torch.distributions.Normal(tensor([[-3], [3]]), tensor([[0.2], [0.5]]))
    return (modes.log_prob(position[:, None]).sum(-1) + tensor([0.25, 0.75]).log()).logsumexp(-1)


def follows(columns, cdf):
    return min(stats.kstest(column, cdf).pvalue for column in columns.T) > 1e-4 / columns.shape[1]


def test_hamiltonian_tunes_itself_to_a_badly_scaled_normal(generator):
    position = 0.01 * randomness.normal(generator, 2000, 3)
    move = Hamiltonian(Hamiltonian.initial_state(2000, torch.eye(3).double()))
    for i in range(120):
        step = move.move(narrow_normal, position, generator, i < 90)
        position = step.position
    assert follows(position @ UNROOT.T, "norm")
    assert move.steps <= 4
    assert step.accepted.double().mean() > 0.6


@pytest.mark.parametrize("wall", ["weight", "nan"])
def test_hamiltonian_keeps_a_skewed_target_with_a_wall(generator, wall):
    """The log of a gamma variable, cut off above 1 by a zero weight or by a failed evaluation."""
    expected = stats.loggamma(2.0)
    position = tensor(expected.ppf(expected.cdf(1) * randomness.uniform(generator, 20_000, 1)))
    target = differentiated(lambda x: torch.where((x > 1) & (wall == "nan"), torch.nan, 2 * x - x.exp()).sum(-1))
    weight = (lambda x: (x[..., 0] < 1).double().log()) if wall == "weight" else None
    move, start = Hamiltonian(Hamiltonian.initial_state(20_000, tensor([[1.5]])), walls=True), position
    for _ in range(15):
        position = move.move(target, position, generator, False, weight).position
    assert (position != start).double().mean() > 0.9  # chains that stood still would pass the next line
    assert follows(position, lambda x: expected.cdf(x) / expected.cdf(1))


@pytest.mark.parametrize("tuned", [True, False], ids=["tuned", "too_many_bounces"])
def test_reflections_keep_a_ridge_that_runs_into_the_bounds(generator, tuned):
    """Against rejection sampling. Of four uniform priors the last is not boxed, and a weight cuts the second."""

    def log_likelihood(free):
        unit = torch.special.ndtr(free)
        return -0.5 * ((unit @ tensor([1, -1, 0.5, 0.3]) - 0.9) / (0.03 if tuned else 0.5)) ** 2 - 2 * unit[:, 2]

    def weight(free):
        return (free[..., 1] < 0.5).double().log()

    def target(free, gradient):
        assert free.isfinite().all()
        return differentiated(lambda x: log_likelihood(x) - 0.5 * x.square().sum(-1))(free, gradient)

    prior = randomness.normal(generator, 1_500_000, 4)
    exact = prior[randomness.uniform(generator, len(prior)).log() < log_likelihood(prior) + weight(prior)]
    position = start = exact[: 2000 if tuned else 20_000]
    root = tensor([[1, 0, 0, 0], [0.8, 0.6, 0, 0], [0, -0.5, 1, 0], [0, 0, 0.1, 0.1]]) * (0.1 if tuned else 5)
    tuning = ReflectiveHamiltonian.initial_tuning(len(start), root, torch.arange(4) < 3, start)
    move = ReflectiveHamiltonian(tuning.to_state(), walls=True)
    for i in range(100 if tuned else 30):
        step = move.move(target, position, generator, tuned and i < 75, weight)
        position = step.position
    assert (position != start).double().mean() > 0.9
    assert (step.smooth_acceptance == 0).any() or tuned
    found, wanted = (torch.column_stack([x, log_likelihood(x)]) for x in (position, exact[len(start) :]))
    assert stats.ks_2samp(found, wanted).pvalue.min() > 1e-4 / 5


@pytest.mark.parametrize(("angle", "expected"), [(math.pi / 2, 1.7), (0.575, 3.4), (0.1, 6.0)])
def test_the_path_grows_with_the_slowest_columns_autocorrelation(generator, angle, expected):
    trace, angles = randomness.normal(generator, 4000, 20, 2), tensor([math.pi / 2, angle])
    for i in range(1, 20):
        trace[:, i] = angles.cos() * trace[:, i - 1] + angles.sin() * trace[:, i]
    assert float(adjusted_path(tensor(1.7), trace)) == pytest.approx(expected, rel=0.04)


@pytest.mark.parametrize("tries", [1, 6])
def test_jumps_weigh_two_modes_rightly_from_a_wrong_mixture(generator, tries):
    covariances = tensor([[[0.1, 0.05], [0.05, 0.2]], [[0.5, -0.1], [-0.1, 0.3]], [[9, 0], [0, 9]]])
    mixture = Mixture.of(tensor([5, 3, 1]), tensor([[-2.8, -3], [3, 3.2], [0, 0]]), covariances)
    position = torch.full((4000, 2), -3.0, dtype=torch.float64)

    def halve_the_second(candidates):
        return math.log(0.5) * (candidates[..., 0] > 0)

    for _ in range(150 // tries):
        position = jump(lambda x, _: (two_modes(x), x), position, mixture, tries, generator, halve_the_second)[0]
    assert follows(position, lambda x: 0.4 * stats.norm.cdf(x, -3, 0.2) + 0.6 * stats.norm.cdf(x, 3, 0.5))


def test_tempering_finds_both_modes_with_their_weights(generator):
    """Particles are dependent, so the standard error comes from 16 independent runs."""

    def log_likelihood(x):
        return two_modes(3 * x) + 0.5 * x.square().sum(-1)

    def tempered(power):
        return differentiated(lambda x: power * log_likelihood(x) - 0.5 * x.square().sum(-1))

    runs = [
        tempering.temper(tempered, log_likelihood, randomness.normal(generator, 1000, 2), generator)[0]
        for _ in range(16)
    ]
    shares = torch.stack([(particles[:, 0] < 0).double().mean() for particles in runs])
    assert 0.1 < shares.min() and shares.max() < 0.45
    assert stats.ttest_1samp(shares, 0.25).pvalue > 1e-4
    fitted = fit_mixture(3 * runs[0], generator)
    assert (torch.cdist(tensor([[-3, -3], [3, 3]]), fitted.means).amin(1) < 0.5).all()


def test_adaptive_metropolis(generator):
    position = 0.01 * randomness.normal(generator, 1000, 2)
    walk, root = RandomWalk(RandomWalk.initial_state(position, 0.05)), tensor([[1.0, 0], [0.9, 0.3]])
    target = torch.distributions.MultivariateNormal(tensor([0, 0]), scale_tril=root)
    for i in range(500):
        proposal = walk.propose(position, generator)
        moved = accept(target.log_prob(proposal) - target.log_prob(position), generator)
        position = torch.where(moved[:, None], proposal, position)
        if i < 350:
            walk.tune(position, moved)
    assert follows(position @ torch.linalg.inv(root).T, "norm")


def test_metrics_recover_a_normals_covariance(generator):
    draws = randomness.normal(generator, 500, 3) @ ROOT.T
    mode = find_mode(narrow_normal, draws[:1])[0]
    assert (mode @ UNROOT.T).abs().max() < 0.01
    for root in (fisher_root(draws[None], narrow_normal(draws, True)[1][None]), laplace_root(narrow_normal, mode, 100)):
        assert (torch.linalg.svdvals(UNROOT @ root) - 1).abs().max() < 0.05


def test_systematic_resampling_is_within_one_of_each_share(generator):
    weights = tensor([0.0, 0.123, 0.0, 0.5, 0.377, 0.0])
    counts = tempering.resample(weights.log(), 100, generator).bincount(minlength=6)
    assert ((counts - 100 * weights).abs() < 1).all()
