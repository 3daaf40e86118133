"""The contract that every emulator passes: a plugin, or a GPyTorch model."""

from collections.abc import Mapping
from functools import cache
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchcal import host, randomness
from torchcal.emulator import choices
from torchcal.emulator.fitted import FittedEmulator
from torchcal.emulator.fitting import fit_emulator, restore_emulator
from torchcal.gp import linalg
from torchcal.gp.correlation import join
from torchcal.mcmc.store import Store
from torchcal.mcmc.workers import pack, unpack
from torchcal.study import Study
from torchcal.study.study import plugin_section
from torchcal.testing.support import CPU, brief_calibration, forbid_default_device, global_streams

_RUNS = 40
_TRUE_T = 0.4
# On this smooth simulator a plane has errors of 0.4 of an output's sd. An emulator must do clearly better, and must
# not claim errors that are under a quarter of its real ones.
_MOST_ERROR = 0.2
_MOST_UNDERSTATEMENT = 4.0


def _simulate(x: np.ndarray, t: np.ndarray | float) -> dict[str, np.ndarray]:
    return {"y": np.sin(3 * x) + t + x * t, "z": np.cos(2 * t + x)}


def _points(count: int, seed: int = 0) -> Tensor:
    return 0.1 + 0.8 * randomness.uniform(randomness.stream(CPU, seed), count, 2)


def _close(first: Tensor, second: Tensor) -> bool:
    return torch.allclose(first, second, rtol=1e-5, atol=1e-6)


class EmulatorContract:
    """Each method is a test, for pytest or to call directly. All use a small study with two smooth outputs.

    Attributes:
        plugin: the class, its registered name, or a mapping such as `{"model": make_my_gp}`.
        options: more keys of the study's [emulator] section to test it with.
    """

    plugin: ClassVar[Any]
    options: ClassVar[Mapping[str, Any]] = {}

    @classmethod
    def study(cls) -> Study:
        """40 runs with an input x and a parameter t, and exact measurements at t = 0.4."""
        t = (np.arange(_RUNS) + 0.5) / _RUNS
        x = np.arange(_RUNS) * 0.618034 % 1
        settings = np.array([0.1, 0.5, 0.9])
        study = Study(
            runs={"x": x, "t": t} | _simulate(x, t),
            field={"x": settings} | _simulate(settings, _TRUE_T),
            inputs={"x": {"bounds": [0, 1]}},
            parameters={"t": {"bounds": [0, 1]}},
            outputs={name: {"noise_sd": 0.05, "transform": "none"} for name in ("y", "z")},
            emulator={**plugin_section(cls.plugin), **cls.options},
            discrepancy={"enabled": False},
        )
        return study.with_settings(choices.resolve(study))

    @classmethod
    @cache
    def fitted(cls) -> FittedEmulator:
        """The emulator of that study."""
        return fit_emulator(cls.study(), CPU, validate=False)

    @torch.no_grad()
    def test_it_gives_one_joint_normal(self) -> None:
        posterior = self.fitted().posterior()
        points = _points(12)
        mean, covariance = posterior.joint(points)
        assert mean.dtype == covariance.dtype == torch.float64, "the posterior must be in float64"
        assert _close(covariance, covariance.mT), "the covariance must be symmetric"
        assert torch.linalg.eigvalsh(covariance).min() > -1e-6, "the covariance must be positive semi-definite"
        some_mean, some_covariance = posterior.joint(points[3:7])
        assert _close(some_mean, mean[:, 3:7]), "a point's mean must not depend on which others are asked for"
        assert _close(some_covariance, covariance[:, 3:7, 3:7]), "some of the points must have their own covariance"
        batch_mean, batch_covariance = posterior.joint(points.view(3, 4, 2))
        assert _close(batch_mean[1], mean[:, 4:8]), "a batch of sets of points must give each set's own mean"
        assert _close(batch_covariance[1], covariance[:, 4:8, 4:8]), "a batch must give each set's own covariance"

    @torch.no_grad()
    def test_its_gradients_are_those_of_its_values(self) -> None:
        moments_at = self.fitted().posterior().on_slice(_points(3)[:, :1])
        theta = _points(4, 1)[:, :1]
        mean, covariance, backward = moments_at(theta, True)
        gradient = backward(torch.ones_like(mean), torch.ones_like(covariance))
        step = 1e-4
        above, below = (moments_at(theta + shift, False) for shift in (step, -step))
        change = (above.mean - below.mean).sum((1, 2)) + (above.covariance - below.covariance).sum((1, 2, 3))
        assert torch.allclose(gradient[:, 0], change / (2 * step), rtol=0.02, atol=0.02), (
            "autograd through the posterior must agree with finite differences"
        )

    @torch.no_grad()
    def test_it_learns_the_simulator_and_knows_its_error(self) -> None:
        points = _points(200)
        true = _simulate(*host.to_numpy(points).T)
        scaled = [(true[output.name] - output.centre) / output.scale for output in self.study().outputs]
        mean, variance = self.fitted().predict(points)
        error = (mean - host.to_tensor(np.transpose(scaled), CPU)).square().mean(0).sqrt()
        assert (error < _MOST_ERROR).all(), f"its errors, in sds of the outputs, are {error}"
        claimed = variance.mean(0).sqrt()
        assert (error < _MOST_UNDERSTATEMENT * claimed + 1e-3).all(), f"it claims errors of {claimed}, and has {error}"

    @torch.no_grad()
    def test_randomness_comes_from_the_generator(self) -> None:
        expected = self.fitted().posterior().marginals(_points(5))
        before = global_streams()
        with forbid_default_device():
            again = fit_emulator(self.study(), CPU, validate=False)
            found = again.posterior().marginals(_points(5))
        assert global_streams() == before, "randomness must come from the generator, not from a global stream"
        assert all(map(_close, found, expected)), "the same seed must give the same fit"

    @torch.no_grad()
    def test_it_is_the_same_from_a_result_and_in_a_worker(self) -> None:
        emulator = self.fitted()
        store = Store(None)
        store.put("emulator", emulator.record())
        restored = restore_emulator(self.study(), CPU, lambda kind: store.read("emulator", kind))
        points = join(_points(3)[:, :1], _points(1)[0, :1])
        mean, covariance = emulator.posterior().joint(points)
        for other in (restored, unpack(pack(emulator), CPU)):
            other_mean, other_covariance = other.posterior().joint(points)
            assert _close(other_mean, mean), "all that it learns must be in the tensors that `fit` returns"
            assert _close(linalg.diagonal(other_covariance), linalg.diagonal(covariance)), "and so must its variances"

    def test_it_calibrates(self) -> None:
        draws = brief_calibration(self.study()).draws["t"]
        assert abs(draws.median() - _TRUE_T) < 0.15, f"the posterior must lie near t = {_TRUE_T}, not {draws.median()}"
