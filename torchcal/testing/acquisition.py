"""The contract that every acquisition rule passes."""

from dataclasses import replace
from functools import cache
from typing import ClassVar, Literal

import numpy as np
import torch

from torchcal import randomness
from torchcal.planning import acquisition, design, waves
from torchcal.planning.interface import Acquisition
from torchcal.planning.particles import ParticlePosterior
from torchcal.planning.stopping import posterior_shift
from torchcal.registry import ACQUISITIONS
from torchcal.study import Study
from torchcal.testing.support import CPU, forbid_default_device, global_streams

Case = Literal["plain", "failures", "discrete"]

_UNIT = {"bounds": [0, 1]}


def _study(case: Case) -> Study:
    """A dozen runs, and measurements that leave the posterior wide."""
    t = (np.arange(12) + 0.5) / 12
    if case == "discrete":  # six combinations in all
        n = np.array([1, 2, 3, 1, 3])
        kind = np.array(["a", "a", "a", "b", "b"])
        return Study(
            runs={"n": n, "kind": kind, "y": np.sqrt(n) + 0.3 * (kind == "b")},
            parameters={"n": {"integer": True, "bounds": [1, 3]}, "kind": {"levels": ["a", "b"]}},
            outputs={"y": {"observed": 1.7, "noise_sd": 0.1}},
            sampler={"device": "cpu"},
        )
    x = np.arange(12) * 0.618034 % 1
    y = np.sin(3 * x) + t + x * np.sin(4 * t)
    if case == "failures":
        y = np.where(t + 0.2 * x > 0.75, np.nan, y)
    return Study(
        runs={"x": x, "t": t, "y": y},
        field={"x": [0.1, 0.5, 0.9], "y": [0.93, 1.95, 1.7]},
        inputs={"x": _UNIT},
        parameters={"t": _UNIT},
        outputs={"y": {"noise_sd": 0.1}},
        discrepancy={"enabled": False},
        sampler={"device": "cpu"},
    )


@cache
def _posterior(case: Case) -> tuple[ParticlePosterior, float]:
    """The case's posterior and its `boundary_share`, which no rule changes."""
    posterior = ParticlePosterior(_study(case), seed=0)
    return posterior, posterior_shift(posterior).boundary_share


class AcquisitionContract:
    """Each method is a test, for pytest or to call directly. Every wave is validated as a campaign validates it.

    Attributes:
        plugin: the class, or its registered name.
    """

    plugin: ClassVar[type[Acquisition] | str]

    @classmethod
    @torch.no_grad()
    def wave(cls, case: Case, count: int, pending: np.ndarray | None = None) -> np.ndarray:
        """The rule's points for one of three small studies. It always gets the same random numbers."""
        posterior, boundary_share = _posterior(case)
        busy = design.run_points(posterior.study)[:0] if pending is None else pending

        def space_filling(more: int, chosen: np.ndarray) -> np.ndarray:
            return waves.designing(posterior.study, more, np.vstack([busy, chosen]))

        if posterior.success.fit is not None:  # its probabilities are Monte Carlo estimates
            posterior.success.fit.generator.manual_seed(0)
        request = acquisition.make_request(posterior, boundary_share, count, busy, space_filling)
        request = replace(request, generator=randomness.stream(CPU, 0))
        return acquisition.acquire(ACQUISITIONS.find(cls.plugin), request, posterior)

    def test_it_gives_as_many_different_runs_as_are_asked_for(self) -> None:
        for count in (1, 2, 25):
            points = self.wave("plain", count)
            assert len(np.unique(points, axis=0)) == count, "a wave must not make one run twice"

    def test_it_depends_only_on_its_request(self) -> None:
        _posterior("failures")
        before = global_streams()
        first = self.wave("failures", 6)
        assert global_streams() == before, "all randomness must come from `request.generator`"
        assert np.array_equal(self.wave("failures", 6), first), "the same request must give the same runs"

    def test_it_does_not_ask_for_pending_runs(self) -> None:
        pending = self.wave("plain", 4)
        points = self.wave("plain", 4, pending)
        repeats = np.isclose(points[:, None], pending, rtol=0, atol=1e-9).all(-1)
        assert not repeats.any(), "it asked again for a run in `request.pending`"

    def test_it_works_where_runs_fail(self) -> None:
        self.wave("failures", 4, pending=self.wave("failures", 8))

    def test_it_works_with_discrete_parameters_and_no_inputs(self) -> None:
        """The larger wave has more runs than the posterior has different draws."""
        for count in (2, 7):
            self.wave("discrete", count)

    def test_every_tensor_is_made_on_the_requests_device(self) -> None:
        pending = self.wave("failures", 2)
        with forbid_default_device():
            self.wave("failures", 6, pending)
