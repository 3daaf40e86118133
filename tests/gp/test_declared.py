"""Whatever is set on a GPyTorch kernel is honoured, or refused by name.

Each test of draws has a false-alarm rate of 1e-4.
"""

import math

import pytest
import torch
from gpytorch import kernels, priors
from gpytorch.constraints import GreaterThan, Interval, LessThan
from gpytorch.kernels import RBFKernel, ScaleKernel
from scipy import stats
from support.cases import CPU
from support.commands import SHORT, STUDY
from support.dense import product, tensor
from torch.testing import assert_close

import torchcal
from torchcal.errors import InputError
from torchcal.gp.custom import make_correlation
from torchcal.priors.space import Space, fixed, kernel_quantities, uniform

ROOT_2 = math.sqrt(2)
BOUNDS = Interval(torch.tensor([0.125, 1.0]), torch.tensor([0.25, 2.0]))


def space_of(kernel, columns="ab", widths=None, given=None):
    correlation = make_correlation(kernel, list(columns), widths or [1] * len(columns), CPU)
    return Space(kernel_quantities(correlation.names, correlation.priors, given or {}), CPU)


def lengthscale_bounds(space):
    return [end / ROOT_2 for quantity in space.free for end in (quantity.prior.low, quantity.prior.high)]


def registered(prior, closure, kernel=None):
    kernel = kernel or RBFKernel()
    kernel.register_prior("mine", prior, closure)
    return kernel


@pytest.mark.parametrize(
    ("constraint", "expected"),
    [
        (Interval(0.01, 0.05), [0.01, 0.05]),
        (Interval(0.01, 0.05, transform=None), [0.01, 0.05]),
        (GreaterThan(1e-4), [0.1 / ROOT_2, 5 / ROOT_2]),
        (GreaterThan(8.0), [8, 80]),
        (LessThan(0.05), [0.005, 0.05]),
    ],
)
def test_a_constraint_holds_without_a_prior(constraint, expected):
    assert lengthscale_bounds(space_of(RBFKernel(lengthscale_constraint=constraint))) == pytest.approx(2 * expected)


@pytest.mark.parametrize("widths", [[1, 1], [3, 1]])
@pytest.mark.parametrize("prior", [None, priors.GammaPrior(2.0, 2.0)])
def test_each_column_has_its_own_bounds(prior, widths):
    kernel = RBFKernel(ard_num_dims=2, lengthscale_constraint=BOUNDS, lengthscale_prior=prior)
    assert lengthscale_bounds(space_of(kernel, widths=widths)) == pytest.approx([0.125, 0.25, 1, 2])
    with pytest.raises(InputError, match="2 different constraints or priors, and the kernel sees 3 columns"):
        space_of(kernel, "abc")


def test_the_studys_prior_must_keep_to_the_constraint():
    kernel = RBFKernel(lengthscale_constraint=Interval(0.01, 0.05))
    assert space_of(kernel, given={"length.a": fixed(0.03)}).names == ["length.b"]
    with pytest.raises(InputError, match="length.a.*beyond the kernel's constraint"):
        space_of(kernel, given={"length": uniform(0.02, 1.0)})


@pytest.mark.parametrize(
    ("kernel", "expected"),
    [
        (registered(priors.GammaPrior(3.0, 6.0), "lengthscale"), stats.gamma(3, scale=1 / 6)),
        (registered(priors.NormalPrior(0.0, 0.5), lambda m: m.lengthscale.log()), stats.lognorm(0.5)),
        (registered(priors.GammaPrior(3.0, 2.0), lambda m: 1 / m.lengthscale), stats.invgamma(3, scale=2)),
        (
            registered(priors.NormalPrior(0.0, 0.5), lambda m: m.lengthscale.log(), RBFKernel(ard_num_dims=2)),
            stats.lognorm(0.5),
        ),
        (
            registered(
                priors.NormalPrior(0.0, 0.5), lambda m: m.base_kernel.lengthscale.log(), ScaleKernel(RBFKernel())
            ),
            stats.lognorm(0.5),
        ),
        (
            registered(
                priors.NormalPrior(0.0, 0.5),
                "raw_lengthscale",
                RBFKernel(lengthscale_constraint=GreaterThan(0.0, torch.exp, torch.log)),
            ),
            stats.lognorm(0.5),
        ),
        (RBFKernel(lengthscale_prior=priors.NormalPrior(0.0, 0.5, transform=torch.log)), stats.lognorm(0.5)),
        (
            RBFKernel(lengthscale_prior=priors.UniformPrior(-3.0, -1.0, transform=torch.log)),
            stats.loguniform(math.exp(-3), math.exp(-1)),
        ),
    ],
)
def test_a_prior_is_that_of_its_closure_and_transform(kernel, expected):
    space = space_of(kernel)
    lengths = space.values(space.sample(2000, torch.Generator().manual_seed(0)))[:, 1]
    assert stats.kstest(lengths / ROOT_2, expected.cdf).pvalue > 1e-4

    free, step = torch.linspace(-2, 2, 5, dtype=torch.float64)[:, None].repeat(1, 2), 1e-5
    values, log_prior, to_free = space.evaluate(free)
    rate = (space.values(free + step) - space.values(free - step)) / (2 * step)
    gaps = log_prior - (tensor(expected.logpdf(values / ROOT_2)) + rate.log()).sum(-1)
    assert_close(gaps, gaps.mean().expand(5), rtol=0, atol=1e-6)
    slope = (space.evaluate(free + step)[1] - space.evaluate(free - step)[1]) / (2 * step)
    assert_close(to_free(0 * values).sum(-1), slope, rtol=1e-5, atol=1e-6)


def test_wide_bounds_do_not_blur_the_starting_points():
    space = space_of(
        RBFKernel(lengthscale_prior=priors.GammaPrior(3.0, 6.0), lengthscale_constraint=Interval(1e-6, 1e6))
    )
    lengths = space.values(space.sample(2000, torch.Generator().manual_seed(0)))[:, 0]
    assert stats.kstest(lengths / ROOT_2, stats.gamma(3, scale=1 / 6).cdf).pvalue > 1e-4


def test_a_parameter_that_requires_no_gradient_stays_whatever_its_prior():
    kernel = ScaleKernel(RBFKernel(), outputscale_prior=priors.GammaPrior(2.0, 2.0)).initialize(outputscale=3.0)
    kernel.raw_outputscale.requires_grad_(False)
    correlation = make_correlation(kernel, ["a"], [1], CPU)
    assert correlation.names == ["length.a"] and "outputscale stays" in correlation.notes[0]
    assert correlation.diagonal(tensor([[0.5]]), tensor([[1.0]])).item() == pytest.approx(3)


@pytest.mark.parametrize(
    ("kernel", "column"),
    [
        (ScaleKernel(RBFKernel(), active_dims=[1]), 1),
        (ScaleKernel(RBFKernel(active_dims=[1]) + RBFKernel(active_dims=[1]), active_dims=[0, 2]), 2),
    ],
)
def test_active_columns_reach_the_kernels_within(kernel, column):
    correlation, points = make_correlation(kernel, list("abc"), [1] * 3, CPU), tensor([[0, 0, 0], [0.1, 0.3, 0.6]])
    assert correlation.names[0] == f"length.{'abc'[column]}"
    own, count = points[:, column : column + 1], len(correlation.names)
    expected = count * math.log(2) * product("squared_exponential", own, own, tensor([0.5]))
    assert_close(correlation(points, points, tensor([[0.5] * count]))[0], expected)


GAMMA = priors.GammaPrior(2.0, 2.0)


@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        (kernels.MultitaskKernel(RBFKernel(), 2), "MultitaskKernel gives 2 outputs"),
        (ScaleKernel(kernels.RBFKernelGrad()), "RBFKernelGrad gives 3 outputs"),
        (ScaleKernel(RBFKernel(batch_shape=torch.Size([2]))), "batch_shape"),
        (kernels.RFFKernel(8), "sets its own randn_weights"),
        (registered(GAMMA, lambda m: m.lengthscale.sum(), RBFKernel(ard_num_dims=2)), "mine is a prior on a function"),
        (registered(GAMMA, lambda m: (m.lengthscale - 1) ** 2), "mine is a prior on a function"),
        (registered(GAMMA, lambda m: m.alpha * m.lengthscale, kernels.RQKernel()), "raw_lengthscale and raw_alpha"),
        (registered(GAMMA, lambda m: m.lengthscale.detach()), "no parameter"),
        (registered(GAMMA, "lengthscale", RBFKernel(lengthscale_prior=priors.HalfNormalPrior(1.0))), "both priors"),
        (
            RBFKernel(lengthscale_prior=priors.UniformPrior(1.0, 2.0), lengthscale_constraint=LessThan(0.5)),
            "no value in common",
        ),
    ],
)
def test_the_rest_is_refused_by_name(kernel, message):
    with pytest.raises(InputError, match=f"kernel: .*{message}"):
        space_of(kernel)


@pytest.mark.parametrize("section", ["emulator", "discrepancy", "classifier"])
def test_a_refusal_comes_before_any_sampling(section, tmp_path, monkeypatch):
    monkeypatch.setattr("torchcal.mcmc.chains._Runner", None)
    study = torchcal.Study.from_file(STUDY).with_settings(
        {f"{section}.kernel": kernels.MultitaskKernel(RBFKernel(), 2)}
    )
    with pytest.raises(InputError, match=f"{section}.kernel: MultitaskKernel"):
        torchcal.calibrate(study, out=tmp_path / "out", progress=False, **SHORT)
    assert not (tmp_path / "out").exists()


@pytest.mark.filterwarnings("ignore::torchcal.TorchcalWarning")
def test_the_draws_keep_to_the_constraint():
    kernel = RBFKernel(lengthscale_constraint=Interval(0.01, 0.05))
    study = torchcal.Study.from_file(STUDY).with_settings({"emulator.kernel": kernel})
    lengths = torchcal.calibrate(study, coupling="none", progress=False, **SHORT).draws.filter(like="emulator.length")
    assert lengths.shape[1] == 2 and (lengths / ROOT_2).stack().between(0.01, 0.05).all()
