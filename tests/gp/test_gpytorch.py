"""The built-in kernels against GPyTorch's own, and the samplers' fused methods against the kernels and autograd."""

import copy
import pickle
from functools import reduce

import gpytorch
import pandas as pd
import pytest
import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import LinearKernel, MaternKernel, RBFKernel, ScaleKernel
from support.cases import CPU, KERNELS
from support.dense import tensor
from torch.autograd import grad, gradcheck, gradgradcheck
from torch.testing import assert_close

import torchcal
from torchcal import host
from torchcal.gp.correlation import Correlation, ProductCorrelation, join
from torchcal.gp.custom import make_correlation
from torchcal.gp.kernels import LinearTrendKernel, ProductKernel, scaled
from torchcal.gp.numpy_backend import HostCorrelation
from torchcal.gp.trend import WithTrend
from torchcal.testing import forbid_default_device

FAMILIES = {"squared_exponential": None, "matern32": 1.5, "matern52": 2.5}
WIDTHS = (1, 2, 1, 1)  # two inputs, of which one is a category, and two parameters


def rand(*shape, seed=0):
    return torch.rand(shape, generator=torch.Generator().manual_seed(seed + sum(shape)), dtype=torch.float64)


def build(kernel, trend=False):
    correlation = make_correlation(kernel, list("abcd"), WIDTHS, CPU)
    return WithTrend(correlation) if trend else correlation


def values_for(correlation, *batch):
    return 0.3 + rand(*batch, len(correlation.names))


@pytest.fixture(params=[*FAMILIES, "matern32 with a trend", "the user's with a trend"])
def correlation(request):
    name = request.param.removesuffix(" with a trend")
    return build(name if name in FAMILIES else KERNELS["with_priors"][0](), name != request.param)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_product_kernel_is_gpytorchs_product_in_value_and_gradient(family, path):
    lengthscales = 0.2 + rand(3)
    ours = ProductKernel(family, ard_num_dims=3).double()
    ours.lengthscale = lengthscales
    factors = []
    for d, lengthscale in enumerate(lengthscales):
        nu = FAMILIES[family]
        factor = RBFKernel(active_dims=[d]) if nu is None else MaternKernel(nu, active_dims=[d])
        factor.double().lengthscale = lengthscale
        factors.append(factor)
    theirs = reduce(lambda first, second: first * second, factors)

    a = rand(6, 3).requires_grad_()
    b = rand(9, 3).requires_grad_()
    found = ours(a, b).to_dense()
    expected = theirs(a, b).to_dense()
    assert_close(found, expected)
    by_a, by_b, by_raw = grad(found, (a, b, ours.raw_lengthscale), rand(6, 9))
    gradients = grad(expected, (a, b, *theirs.parameters()), rand(6, 9))
    assert_close((by_a, by_b, by_raw), (*gradients[:2], torch.cat(gradients[2:], 1)))


@pytest.mark.parametrize("family", FAMILIES)
def test_second_derivatives_hold_where_points_coincide_too(family):
    correlation = make_correlation(family, list("ab"), (1, 1), CPU)
    a = rand(2, 2).requires_grad_()
    b = torch.cat([a.detach()[:1], rand(1, 2)]).requires_grad_()
    lengths = values_for(correlation, 1).requires_grad_()
    assert gradcheck(correlation, (a, b, lengths))
    assert gradgradcheck(correlation, (a, b, lengths), atol=1e-4)


@pytest.mark.parametrize("make", [lambda **options: ProductKernel("squared_exponential", **options), LinearTrendKernel])
@pytest.mark.parametrize("shapes", [((), (), ()), ((2,), (), ()), ((), (3, 1), (2,)), ((2,), (3, 2), (3, 1))])
def test_batches_and_diagonals_broadcast_as_gpytorchs_do(make, shapes, path):
    batch_shape = torch.Size(shapes[0])
    ours = make(batch_shape=batch_shape).double()
    linear = isinstance(ours, LinearKernel)
    theirs = (LinearKernel if linear else RBFKernel)(batch_shape=batch_shape).double()
    next(ours.parameters()).data = next(theirs.parameters()).data = rand(*batch_shape, 1, 1)
    a = rand(*shapes[1], 5, 4)
    b = rand(*shapes[2], 5, 4, seed=1)
    expected = theirs(a - 0.5, b - 0.5).to_dense()
    found = ours(a, b).to_dense()
    assert_close(found, expected)
    assert_close(grad(found.sum(), ours.parameters()), grad(expected.sum(), theirs.parameters()))
    assert_close(ours(a, b, diag=True), expected.diagonal(0, -2, -1))
    with torch.no_grad():
        assert_close(ours(a, diag=True), theirs(a - 0.5).to_dense().diagonal(0, -2, -1))


def test_single_precision_follows_torchs_promotion_and_does_not_overflow():
    points = rand(4, 400)
    single = ProductKernel("matern52")
    double = copy.deepcopy(single).double()
    expected = double(points).to_dense()
    assert_close(single(points.float()).to_dense(), expected.float())
    assert_close(double(points.float()).to_dense(), expected)
    assert LinearTrendKernel().double()(points.float()).to_dense().dtype == torch.float64


def test_a_correlation_is_evaluated_by_its_gpytorch_kernels(monkeypatch):
    correlation = build("matern32", trend=True)
    called = []
    call = gpytorch.kernels.Kernel.__call__

    def spy(kernel, *arguments, **options):
        called.append(type(kernel))
        return call(kernel, *arguments, **options)

    monkeypatch.setattr(gpytorch.kernels.Kernel, "__call__", spy)
    points = rand(3, 5)
    values = values_for(correlation, 3).requires_grad_()
    before = pickle.loads(pickle.dumps(correlation))
    matrix = correlation(points, points, values)
    assert_close(correlation.diagonal(points, values), matrix.diagonal(0, 1, 2))  # as many points as draws
    assert called == [LinearTrendKernel, ProductKernel] * 2
    assert_close(correlation.base.kernel.state_dict(), before.base.kernel.state_dict())
    assert vars(correlation.base.kernel).keys() == vars(before.base.kernel).keys()
    assert gpytorch.settings.lazily_evaluate_kernels.on()


def test_the_fused_matrices_and_gradients_are_the_kernels(correlation, path):
    a = rand(4, 5)
    b = rand(7, 5)
    values = values_for(correlation, 2)
    leaf = values.clone().requires_grad_()
    expected = correlation(a, b, leaf)
    found = correlation.matrix(a, b, values)
    assert_close(found, expected, rtol=1e-14, atol=0)
    assert_close(correlation.pull(a, b, values, found, rand(2, 4, 7)), grad(expected, leaf, rand(2, 4, 7))[0])

    adjoint = rand(2, 4, 4) + rand(2, 4, 4).mT
    square = correlation(a, a, leaf)
    (gradient,) = grad(square, leaf, adjoint)
    lower = correlation.lower(a, values)
    assert_close(lower, square.tril())
    assert_close(correlation.pull_lower(a, values, lower, adjoint.tril()), gradient)
    assert_close(grad(correlation.differentiable(a, leaf), leaf, adjoint)[0], gradient)

    on_host = HostCorrelation(correlation, WIDTHS, CPU)
    upper = on_host.upper(a.numpy(), values.numpy())
    assert_close(tensor(upper), square.triu())
    assert_close(tensor(on_host.pull(a.numpy(), values.numpy(), upper, host.to_numpy(adjoint.triu()))), gradient)


def test_the_fused_functions_of_theta_are_the_kernels(correlation, path):
    x = rand(3, 3)
    anchors = rand(6, 5)
    values = values_for(correlation, 2)
    variance = 1 + rand(2)
    theta = rand(2, 4, 2).requires_grad_()
    points = join(x, theta).unbind(1)
    cross = torch.stack([correlation(each, anchors, values) for each in points], 1)
    within = torch.stack([correlation(each, each, values) for each in points], 1)

    expected = (variance.view(2, 1, 1, 1) * cross, variance.view(2, 1, 1, 1) * within)
    adjoints = (rand(2, 4, 3, 6), rand(2, 4, 3, 3))
    found_cross, found_within, vjp = correlation.section(x, anchors, values, variance)(theta.detach())
    assert_close((found_cross, found_within.expand_as(within)), expected)
    assert_close(vjp(*adjoints), grad(expected, theta, adjoints, retain_graph=True)[0])

    weights = rand(2, 6) - 0.5
    sums = (cross * weights[:, None, None]).sum(-1)
    found, vjp = correlation.expansion(x, anchors, values, weights)(theta.detach())
    assert_close(found, sums)
    assert_close(vjp(rand(2, 4, 3)), grad(sums, theta, rand(2, 4, 3))[0])


def test_the_diagonal_is_open_to_autograd(correlation):
    points = rand(3, 5).requires_grad_()
    values = values_for(correlation, 2).requires_grad_()
    expected = correlation(points, points, values).diagonal(0, 1, 2)
    found = correlation.diagonal(points, values)
    assert_close(grad(found, (points, values), rand(2, 3)), grad(expected, (points, values), rand(2, 3)))


class Regression(gpytorch.models.ExactGP):
    def __init__(self, points, values, kernel):
        super().__init__(points, values, gpytorch.likelihoods.GaussianLikelihood().double())
        self.kernel = kernel

    def forward(self, points):
        covariance = self.kernel(points)
        return gpytorch.distributions.MultivariateNormal(points.new_zeros(covariance.shape[:-1]), covariance)


@pytest.mark.parametrize("batch", [(), (2,)])
def test_a_standalone_kernel_predicts_and_trains_in_an_exact_gp(correlation, batch):
    values = values_for(correlation, *batch)
    variance = 1 + rand(*batch)
    with forbid_default_device():
        kernel = scaled(correlation.as_kernel(values), variance)
    kernel = pickle.loads(pickle.dumps(copy.deepcopy(kernel)))
    assert kernel.batch_shape == batch

    def covariance(a, b):
        matrix = correlation(a, b, torch.atleast_2d(values)) * variance.view(-1, 1, 1)
        return matrix.view(*batch, len(a), len(b))

    points = rand(8, 5)
    new = rand(3, 5)
    observed = rand(*batch, 8)
    model = Regression(points, observed, kernel).eval()
    noisy = covariance(points, points) + model.likelihood.noise * torch.eye(8)
    weights = torch.linalg.solve(noisy, covariance(points, new))
    posterior = model(new)
    assert_close(posterior.mean, (weights * observed.unsqueeze(-1)).sum(-2))
    assert_close(posterior.covariance_matrix, covariance(new, new) - covariance(new, points) @ weights)

    model.train()
    gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)(model(points), observed).sum().backward()
    assert all(parameter.grad.abs().min() > 0 for parameter in kernel.parameters())
    if batch:
        assert_close(kernel[1](points).to_dense(), covariance(points, points)[1])


def test_a_categorys_coordinates_share_one_lengthscale():
    kernel = build("matern52").as_kernel(tensor([1.0, 2.0, 3.0, 4.0]))
    assert_close(kernel.lengthscale, tensor([[1.0, 2.0, 3.0, 4.0]]) / 2**0.5)
    assert ProductCorrelation("matern52", [], [], CPU).as_kernel(rand(0))(rand(2, 0)).to_dense().equal(rand(2, 2) ** 0)


@pytest.mark.parametrize(
    "kernel",
    [
        KERNELS["sum"][0](),
        RBFKernel(active_dims=[0]) * ScaleKernel(MaternKernel(active_dims=[4, 3])),
        RBFKernel(lengthscale_constraint=Interval(0.1, 2.0)),
        RBFKernel(ard_num_dims=4, lengthscale_constraint=Interval(torch.full((4,), 0.1), torch.arange(2.0, 6.0))),
    ],
)
def test_a_users_kernel_comes_back_with_the_sampled_values(kernel):
    correlation = build(kernel)
    values = values_for(correlation, 2)
    points = rand(6, 5)
    expected = correlation(points, points, values)
    assert type(correlation.as_kernel(values[0])) is type(kernel)
    assert_close(correlation.as_kernel(values[0])(points).to_dense(), expected[0])
    assert_close(correlation.as_kernel(values)(points).to_dense(), expected)


class Unbatched(gpytorch.kernels.Kernel):
    has_lengthscale = True

    def forward(self, x1, x2, **params):
        scale = self.lengthscale.view(x1.shape[-1])
        return (-torch.cdist(x1 / scale, x2 / scale, p=1)).exp()


def test_what_has_no_kernel_says_so():
    correlation = build(Unbatched())
    values = values_for(correlation, 2)
    points = rand(3, 5)
    assert_close(correlation.as_kernel(values[0])(points).to_dense(), correlation(points, points, values)[0])
    with pytest.raises(NotImplementedError, match="Unbatched cannot take a batch"):
        correlation.as_kernel(values)
    assert not {"as_kernel", "matrix"} & Correlation.__abstractmethods__


@pytest.mark.filterwarnings("ignore:The last_dim_is_batch")
def test_each_coordinate_can_be_a_batch():
    points = rand(4, 3)
    for ours, theirs in ((ProductKernel("matern52"), MaternKernel()), (LinearTrendKernel(), LinearKernel())):
        expected = theirs.double()(points - 0.5, last_dim_is_batch=True).to_dense()
        assert_close(ours.double()(points, last_dim_is_batch=True).to_dense(), expected)
        assert_close(ours(points, diag=True, last_dim_is_batch=True), expected.diagonal(0, 1, 2))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchcal.TorchcalWarning")
def test_a_default_job_evaluates_all_three_processes_through_gpytorch(monkeypatch):
    seen = set()
    forward = ProductKernel.forward

    def spy(kernel, x1, x2, **options):
        seen.add((kernel.family, x1.shape[-1]))
        return forward(kernel, x1, x2, **options)

    monkeypatch.setattr(ProductKernel, "forward", spy)
    runs = pd.DataFrame(rand(30, 2).numpy(), columns=["x", "t"])
    runs["y"] = (runs.x * runs.t).where(runs.t < 0.7)
    field = pd.DataFrame({"x": [0.1, 0.4, 0.6, 0.9], "y": [0.06, 0.19, 0.31, 0.44]})
    study = torchcal.Study(runs=runs, field=field, inputs=["x"], parameters={"t": [0, 1]}, outputs=["y"])
    result = torchcal.calibrate(study, draws=20, warmup=20, chains=2, workers=1, progress=False)
    result.predict(field[["x"]])
    emulator = ("squared_exponential", 2)
    discrepancy = ("squared_exponential", 1)
    classifier = ("matern32", 1)
    assert {emulator, discrepancy, classifier} <= seen
