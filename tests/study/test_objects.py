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
