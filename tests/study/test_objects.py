"""Tensors, distributions and other Python objects, and the stored form of a study."""

import json
import math
import pickle

import gpytorch
import numpy as np
import pyro.distributions as dist
import pytest
import torch
from numpy.testing import assert_equal

from torchcal.errors import InputError
from torchcal.study import Study


def stored(study, objects=None):
    meta, arrays = study.to_payload()
    assert all(array.dtype.kind in "fib" for array in arrays.values())
    return Study.from_payload(json.loads(json.dumps(meta, allow_nan=False)), arrays, objects)


def test_float32_tensors(make, runs):
    tensors = {name: torch.tensor(values, dtype=torch.float32, requires_grad=True) for name, values in runs.items()}
    study = make(runs=tensors | {"x": tensors["x"][:, None]}, success=torch.ones(8, dtype=torch.bool))
    assert study.run_y.dtype == study.run_x.dtype == np.float64
    assert_equal([study.run_x, study.run_y], [make().run_x, make().run_y])


def test_distributions(make):
    def column(distribution):
        return make(parameters={"t": distribution}).parameters[0]

    uniform = column(dist.Uniform(10.1, 19.7)).prior
    assert (uniform.kind, uniform.low, uniform.high, uniform.distribution) == ("uniform", 10.1, 19.7, None)
    positive = column(dist.LogNormal(2.7, 0.1))
    assert (positive.prior.kind, positive.prior.low, positive.prior.high, positive.low) == ("object", 0, math.inf, 10)
    scaled = dist.TransformedDistribution(dist.Beta(2.0, 2.0), [dist.transforms.AffineTransform(8.0, 14.0)])
    assert column(scaled).bounds == (8, 22)
    for bad, message in ((dist.Normal(torch.zeros(2), 1.0), "shape"), (dist.Poisson(3.0), "discrete")):
        with pytest.raises(InputError, match=message):
            column(bad)
    with pytest.raises(InputError, match="misses the runs"):
        make(parameters={"t": dist.Normal(0.0, 1.0)}).require_calibration()


def test_the_payload_is_lossless(make, runs):
    study = make(
        runs=runs | {"m": ["a", "b"] * 4},
        field={"x": [2, 6], "m": ["a", "b"], "y": [2.5, 3.5]},
        inputs={"x": {}, "m": {"levels": ["b", "a"]}},
        parameters={"t": {"prior": "normal", "mean": 15, "sd": 2}},
        hyperparameters={"noise.sd": 0.1},
        classifier={"name": "forest", "trees": [1, 2]},
        admissibility={"slice": {"x": [1], "m": ["b"]}},
    )
    copy = stored(study)
    assert_equal(vars(copy) | {"recipe": None}, vars(study) | {"recipe": None})
    assert_equal(copy.to_payload(), study.to_payload())
    assert copy.settings.given() == study.settings.given()
    assert copy.with_settings({"sampler.seed": 1}).slice_weights.tolist() == [1]
    assert_equal(pickle.loads(pickle.dumps(study)).to_payload(), study.to_payload())


def test_objects_are_stored_by_name(make):
    objects = {
        "parameters.t": dist.Normal(15.0, 2.0),
        "hyperparameters.noise.sd": dist.HalfNormal(1.0),
        "emulator.kernel": gpytorch.kernels.RQKernel(),
        "classifier.name": dict,
        "classifier.depth": (1, 2),
        "weight": lambda theta: theta["t"] > 12,
    }
    study = make(
        parameters={"t": objects["parameters.t"]},
        hyperparameters={"noise": {"sd": objects["hyperparameters.noise.sd"]}},
        emulator={"kernel": objects["emulator.kernel"]},
        classifier={"name": dict, "depth": (1, 2)},
        weight=objects["weight"],
    )
    assert study.user_objects() == stored(study, objects).user_objects() == objects

    bare = stored(study).with_settings({"sampler.draws": 100})
    assert set(bare.missing_objects) == set(objects) and bare.user_objects() == {}
    bare.require_objects("discrepancy.")
    with pytest.raises(InputError, match=r'(?s)"emulator.kernel" \(RQKernel\).*torchcal.load\(DIR, objects='):
        bare.require_objects("emulator.")
    with pytest.raises(InputError, match='Did you mean "weight"'):
        stored(study, {"wieght": abs})


def test_a_newer_format_is_refused(make):
    meta, arrays = make().to_payload()
    with pytest.raises(InputError, match="format 3"):
        Study.from_payload(meta | {"format": 3}, arrays)


def stretched(alpha, beta):
    return dist.TransformedDistribution(dist.Beta(alpha, beta), [dist.transforms.AffineTransform(10.0, 10.0)])


def uniforms(weight):
    components = dist.Uniform(torch.tensor([10.0, 16.0]), torch.tensor([14.0, 20.0]))
    return dist.MixtureSameFamily(dist.Categorical(torch.tensor([weight, 1.0])), components)


def scaled(nu=2.5, frozen=False, high=2.0, **options):
    prior = gpytorch.priors.UniformPrior(0.1, high)
    kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(nu, **options), outputscale_prior=prior)
    kernel.raw_outputscale.requires_grad_(not frozen)
    return kernel


@pytest.mark.parametrize(
    ("name", "build", "other"),
    [
        ("parameters.t", lambda: stretched(2.0, 2.0), stretched(60.0, 2.0)),
        ("parameters.t", lambda: uniforms(1.0), uniforms(1.1)),
        ("emulator.kernel", scaled, scaled(nu=0.5)),
        ("emulator.kernel", scaled, scaled(frozen=True)),
        ("emulator.kernel", scaled, scaled(high=3.0)),
        ("emulator.kernel", lambda: scaled(ard_num_dims=5), scaled(1.5, ard_num_dims=5)),
        ("classifier.basis", lambda: lambda s: s, lambda s: s**3),
        ("weight", lambda: lambda theta: theta["t"] > 12, lambda theta: theta["t"] > 12.5),
    ],
)
def test_an_object_is_known_by_what_it_computes(name, build, other, make):
    section, _, key = name.partition(".")
    study = make(**{section: {key: build()} if key else build()})
    assert not stored(study, {name: build()}).missing_objects
    with pytest.raises(InputError, match=f'"{name}" computes other values'):
        stored(study, {name: other})


def test_single_precision_makes_no_difference(make):
    study = make(parameters={"t": stretched(2.1, 2.0)}, emulator={"kernel": scaled()})
    again = {
        "parameters.t": stretched(torch.tensor(2.1, dtype=torch.float64), 2.0),
        "emulator.kernel": scaled().double(),
    }
    assert not stored(study, again).missing_objects
