"""The runs as the search sees them: values of the parameters, each with its residuals and its objective."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from torchcal import host, randomness
from torchcal.calibration.weight import call_weight
from torchcal.likelihoods.deviance import Deviance, field_settings, spread_settings
from torchcal.planning import design
from torchcal.planning.matching import Values
from torchcal.priors.general import CPU
from torchcal.priors.space import parameter_space
from torchcal.study import Study
from torchcal.study.columns import coordinates, decode

_PRIOR_DRAWS = 4000  # they give the prior's sds to about 1%
_TRIMMED = 0.005  # of those draws at each end, so that a heavy tail has an sd
_FEWEST_STEPS = 20  # a discrete parameter with at least so many values is searched as if it were continuous
_SAME_SETTING = 1e-3  # on the unit cube. A simulator's template may have rounded an input.


def search_settings(study: Study) -> np.ndarray:
    """The field's settings at which each value of the parameters is run: just enough of them to pin it down."""
    count = len(field_settings(study))
    if count == 1:
        return np.zeros(1, int)
    one = Deviance(study, spread_settings(study, 1))
    needed = (len(study.parameters) + 1) * (1 if one.noise_is_known else 2)
    per_setting = max(len(np.unique(one.output)), 1)
    return spread_settings(study, max(2, math.ceil(needed / per_setting)))


class Landscape:
    """A *point* is a value of the parameters that has been run at all of the search's settings, or has failed at one.

    A *position* has the continuous parameters only, whitened so that their prior is roughly standard normal. The
    objective is the deviance plus the squared position, which is -2 log posterior under that rough prior.

    Attributes:
        theta: `points x coordinates` on the unit cube.
        residuals: `points x measurements`, NaN where a point failed.
        objective: infinite there.
        size: how many coordinates a position has.
    """

    def __init__(self, study: Study) -> None:
        self.study = study
        self.deviance = Deviance(study, search_settings(study))
        self._space = parameter_space(study.parameters, CPU)
        self._whiten_prior()
        self.theta, outputs = self._points()
        self.positions = (self.theta[:, self._moving] - self._mean) @ self._whitening
        self.residuals = self.deviance.without_offsets(self.deviance.residuals(self.deviance.true_values(outputs)))
        self.objective = self.deviance(self.residuals) + np.square(self.positions).sum(1)

    def _whiten_prior(self) -> None:
        columns = self.study.parameters
        self._moving = np.zeros(sum(column.width for column in columns), bool)
        ends = []
        for column, place in zip(columns, coordinates(columns), strict=True):
            prior = column.prior
            assert prior is not None
            if prior.kind == "fixed" or column.levels or (prior.discrete and len(prior.values) < _FEWEST_STEPS):
                continue
            self._moving[place] = True
            with np.errstate(all="ignore"):
                ends.append(column.to_unit([prior.low, prior.high])[:, 0])
        low, high = np.reshape(ends, (-1, 2)).T
        self._low = np.where(np.isnan(low), -np.inf, low)
        self._high = np.where(np.isnan(high), np.inf, high)

        draws = self._space.values(self._space.sample(_PRIOR_DRAWS, randomness.stream(CPU, 0, "search")))
        moving = host.to_numpy(draws)[:, self._moving]
        if not self._space.joint:  # which trimming would take off a simplex
            moving = moving.clip(*np.quantile(moving, [_TRIMMED, 1 - _TRIMMED], axis=0))
        self._mean = moving.mean(0)
        _, sds, axes = np.linalg.svd((moving - self._mean) / math.sqrt(len(moving)), full_matrices=False)
        spanned = sds > 1e-6 * sds.max(initial=0.0)
        self._whitening = axes[spanned].T / sds[spanned]
        self._colouring = axes[spanned] * sds[spanned, None]
        self.size = int(spanned.sum())

    def _points(self) -> tuple[np.ndarray, np.ndarray]:
        """Their parameters, and their native `points x settings x outputs`."""
        study = self.study
        x = self.deviance.x
        distances = cdist(study.run_x, x) if study.inputs else np.zeros((len(study.success), 1))
        at_setting = distances.min(1, initial=np.inf) <= _SAME_SETTING
        theta, point_of = np.unique(study.run_t[at_setting], axis=0, return_inverse=True)
        cell = (point_of.reshape(-1), distances[at_setting].argmin(1))
        success = study.success[at_setting]

        outputs = np.full((len(theta), len(x), len(study.outputs)), np.nan)
        outputs[cell[0][success], cell[1][success]] = study.run_y[at_setting][success]
        succeeded = np.zeros(outputs.shape[:2], bool)
        succeeded[cell[0][success], cell[1][success]] = True
        tried = np.zeros_like(succeeded)
        tried[cell] = True
        failed = (tried & ~succeeded).any(1)
        outputs[failed] = np.nan
        kept = failed | succeeded.all(1)
        return theta[kept], outputs[kept]

    @cached_property
    def best(self) -> int | None:
        """The point with the least objective, if any has succeeded."""
        return int(self.objective.argmin()) if np.isfinite(self.objective).any() else None

    def alike(self, point: int) -> np.ndarray:
        """Flags for the points that have this one's discrete parameters."""
        held = self.theta[:, ~self._moving]
        return np.asarray(np.isclose(held, held[point], rtol=0, atol=1e-9).all(1))

    def bounds(self, point: int) -> tuple[np.ndarray, np.ndarray]:
        """The prior's bounds, as the steps s from this point with walls @ s <= room."""
        walls = np.vstack([self._colouring.T, -self._colouring.T])
        own = self.theta[point, self._moving]
        room = np.concatenate([self._high - own, own - self._low]).clip(0)
        return walls[np.isfinite(room)], room[np.isfinite(room)]

    def after(self, point: int, step: np.ndarray) -> np.ndarray:
        """The parameters, on the unit cube, that a step from this point leads to."""
        theta = self.theta[point].copy()
        theta[self._moving] = (theta[self._moving] + step @ self._colouring).clip(self._low, self._high)
        return np.asarray(theta)

    def is_allowed(self, theta: np.ndarray) -> bool:
        """By the study's own weight."""
        if self.study.weight is None:
            return True
        return bool(call_weight(self.study.weight, self._space, host.to_tensor(theta[None], CPU)) > 0)

    def to_values(self, theta: np.ndarray) -> Values:
        """The nearest native values that the priors allow. Unlike the unit cube, they stay as the study grows."""
        return {name: own.tolist()[0] for name, own in decode(self.study.parameters, theta[None]).items()}

    def find(self, values: Values, within: float = math.inf) -> int | None:
        """The point nearest to these native values, unless it is further than `within` prior sds."""
        if not len(self.theta):
            return None
        theta = np.hstack([column.to_unit([values[column.name]])[0] for column in self.study.parameters])
        offsets = self.theta - theta
        distances = np.linalg.norm(offsets[:, self._moving] @ self._whitening, axis=1)
        distances += np.abs(offsets[:, ~self._moving]).sum(1) * 100
        return int(distances.argmin()) if distances.min() <= within else None

    def runs(self, values: Sequence[Values]) -> pd.DataFrame:
        """The runs that make points of these native values: each at every one of the search's settings."""
        x = self.deviance.x
        columns = self.study.parameters
        theta = np.array([np.hstack([c.to_unit([own[c.name]])[0] for c in columns]) for own in values])
        points = np.hstack([np.tile(x, (len(values), 1)), theta.repeat(len(x), 0)])
        return design.to_table(self.study, points)
