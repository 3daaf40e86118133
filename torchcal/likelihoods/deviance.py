"""How badly given outputs fit the measurements, with no emulator and no posterior.

It is a sum of squared *deviance residuals* (McCullagh and Nelder 1989). That of a measurement y at a true value f is

    sign(f - peak) sqrt(2 log p(y | peak) - 2 log p(y | f)),

where the peak is the f that makes y likeliest. Under normal noise it is (f - y) / sd. It only steers a campaign's
search and tells a local emulator which runs matter, so it may be rough: errors count as independent, a likelihood's own
parameters are at their priors' centres, and of very many replicates only some are used. No posterior rests on it.
"""

from dataclasses import dataclass

import numpy as np
from scipy import stats
from torch import Tensor

from torchcal import host
from torchcal.likelihoods.noise import NOISE_SD, NoiseModel
from torchcal.likelihoods.peaks import find_peaks
from torchcal.likelihoods.precision import RANGE_STEPS
from torchcal.priors.general import CPU
from torchcal.priors.space import Quantity, Space
from torchcal.study import Study
from torchcal.study.requirements import has_discrepancy

_MOST_REPLICATES = 64  # rows of the field at one setting
_LARGEST_RESIDUAL = 1e50  # its fourth power is still finite
_IMPOSSIBLE = 100.0  # the deviance, beyond a normal's, of a true value that could not give the measurement
# An unknown noise sd is at least this share of the measurements' size, since some theta may fit them exactly.
_FINEST_NOISE = 1e-7
_GUESSED_NOISE = 0.1  # of their size: what a likelihood other than the normal is given for an unknown noise_sd
_RARE = 1e-3  # a sum of squares that is less likely than this is no good fit
_FAR_FROM_GOOD = 2.0  # times that sum. A noise sd that is understated by a third stays below it.
# The mean square of successive differences of independent errors is twice their variance (von Neumann 1941). Below
# these multiples, which are correlations of 0.6 and 0.75 between neighbours, residuals may, and do, follow a curve.
_LEAST_VON_NEUMANN = 0.8
_BAD_VON_NEUMANN = 0.5
_FEWEST_ON_A_CURVE = 10  # measurements, for that ratio to say anything


@dataclass(frozen=True)
class _Group:
    """The measurements of one of the study's entries under [outputs].

    Attributes:
        members: their indices.
        least_variance: None if their residuals have a variance of 1. Otherwise it is estimated, and at least this.
        noise: their likelihood, unless it is normal, with its `parameters` for each measurement.
    """

    members: np.ndarray
    least_variance: float | None
    noise: NoiseModel | None = None
    parameters: dict[str, np.ndarray] | None = None


class Deviance:
    """The measurements at some of the field's settings. A target range counts as one measurement at each.

    Args:
        settings: indices into `field_settings(study)`. By default all of them.

    Attributes:
        x: those `settings x inputs`.
        setting, output: for each measurement, its position in `x` and its output's index.
        width: for each measurement, the change in its true value that makes a residual of about 1, in native units.
    """

    def __init__(self, study: Study, settings: np.ndarray | None = None) -> None:
        every_x, setting_of_row = np.unique(study.field_x, axis=0, return_inverse=True)
        settings = np.arange(len(every_x)) if settings is None else settings
        self.x = every_x[settings]
        ranged = np.array([output.within is not None for output in study.outputs])
        places = []  # for each measurement: the setting, the field's row and the output
        for position, setting in enumerate(settings):
            rows = np.flatnonzero(setting_of_row.reshape(-1) == setting)
            rows = rows[np.unique(np.linspace(0, len(rows) - 1, _MOST_REPLICATES).round().astype(int))]
            present = ~np.isnan(study.field_y[rows])
            present[0] |= ranged
            row, output = np.nonzero(present)
            places.append(np.stack([np.full(len(row), position), rows[row], output]))
        self.setting, rows, self.output = np.hstack(places)

        self._measured = study.field_y[rows, self.output]
        self._low = self._measured.copy()  # of the true values that leave no residual
        self._high = self._measured.copy()
        self.width = study.field_noise[rows, self.output]
        if study.noise_covariance is not None:
            self.width = np.sqrt(study.noise_covariance.diagonal())[self.output]
        self.has_discrepancy = has_discrepancy(study)
        names = np.array([output.group for output in study.outputs])[self.output]
        self._groups = [self._make_group(study, np.flatnonzero(names == name)) for name in dict.fromkeys(names)]

        on_curve = np.array([output.position is not None for output in study.outputs])[self.output]
        self._curves = [group.members for group in self._groups if on_curve[group.members].all()]
        self._offsets = []  # the measurements that share a flat mean of the discrepancy
        if self.has_discrepancy and study.settings.discrepancy.mean == "flat":
            apart = np.unique(self.output[~on_curve & ~ranged[self.output]])
            self._offsets = self._curves + [np.flatnonzero(self.output == output) for output in apart]

    def __len__(self) -> int:
        return len(self.output)

    @property
    def noise_is_known(self) -> bool:
        """Whether every residual has a known scale, apart from any discrepancy."""
        return all(group.least_variance in (None, 1.0) for group in self._groups)

    def _make_group(self, study: Study, members: np.ndarray) -> _Group:
        """It also completes `width`, and the true values that leave no residual, for these measurements."""
        first = study.outputs[self.output[members[0]]]
        if first.within is not None:
            low, high = np.array([study.outputs[index].within for index in self.output[members]]).T
            scales = np.array([study.outputs[index].scale for index in self.output[members]])
            self._low[members] = low
            self._high[members] = high
            self.width[members] = np.clip(high - low, 1e-6 * scales, scales) / RANGE_STEPS
            return _Group(members, None)

        size = float(np.abs(self._measured[members]).max()) or 1.0
        known = not np.isnan(self.width[members]).any()
        known_variance = 1.0 if self.has_discrepancy else None
        entry = study.recipe.outputs[first.group]
        noise = None if entry.noise == "normal" and not entry.noise_parameters else NoiseModel.of(study, first.group)
        form = "normal" if noise is None else noise.form(CPU)
        if noise is None or form == "normal" or (form == "student_t" and not known):
            self.width[members] = np.maximum(self.width[members], 1e-15 * size) if known else size
            return _Group(members, known_variance if known else _FINEST_NOISE**2)

        space = Space([Quantity(name, prior) for name, prior in noise.priors.items()], CPU)
        central = space.to_native(space.values(host.to_tensor(np.zeros((1, space.size)), CPU)))[0].tolist()
        parameters = {name: np.full(len(members), value) for name, value in zip(noise.priors, central, strict=True)}
        if noise.takes_sd and known:
            parameters[NOISE_SD] = self.width[members]
        elif noise.takes_sd:
            parameters.setdefault(NOISE_SD, np.full(len(members), _GUESSED_NOISE * size))
        fixed_scale = not space.size and (known or not noise.takes_sd)
        group = _Group(members, known_variance if fixed_scale else _FINEST_NOISE**2, noise, parameters)

        magnitudes = np.logspace(-12, 0, 25)[:, None] * np.ones(len(members))
        candidates = np.vstack([self._measured[members] / size, magnitudes, -magnitudes])
        found = find_peaks(lambda values: self._log_density(group, size * values), host.to_tensor(candidates, CPU))
        peak, self.width[members] = (size * host.to_numpy(part) for part in found)
        self._low[members] = peak
        self._high[members] = peak
        return group

    def _log_density(self, group: _Group, values: Tensor) -> Tensor:
        assert group.noise is not None and group.parameters is not None
        parameters = {name: host.to_tensor(own, CPU) for name, own in group.parameters.items()}
        return group.noise.log_density(host.to_tensor(self._measured[group.members], CPU), values, parameters)

    def true_values(self, outputs: np.ndarray) -> np.ndarray:
        """From `rows x settings x outputs` to `rows x measurements`."""
        return outputs[:, self.setting, self.output]

    def in_widths(self, differences: np.ndarray) -> np.ndarray:
        """`rows x measurements` native differences over `width`, cut off where their powers would overflow."""
        with np.errstate(over="ignore"):
            return np.asarray((differences / self.width).clip(-_LARGEST_RESIDUAL, _LARGEST_RESIDUAL))

    def residuals(self, true_values: np.ndarray) -> np.ndarray:
        """At `rows x measurements` native true values. A missing one gives NaN."""
        residuals = self.in_widths(true_values - true_values.clip(self._low, self._high))
        for group in (group for group in self._groups if group.noise is not None):
            own = group.members
            values = host.to_tensor(np.vstack([self._low[own], true_values[:, own]]), CPU)
            log_densities = self._log_density(group, values)
            deviance = host.to_numpy(2 * (log_densities[0] - log_densities[1:]))
            deviance = np.where(np.isfinite(deviance), deviance, residuals[:, own] ** 2 + _IMPOSSIBLE)
            residuals[:, own] = np.sign(residuals[:, own]) * np.sqrt(deviance.clip(0, _LARGEST_RESIDUAL**2))
        return np.asarray(residuals)

    def without_offsets(self, residuals: np.ndarray) -> np.ndarray:
        """The residuals less whatever the discrepancy's flat means would absorb, by weighted least squares."""
        residuals = residuals.copy()
        for members in self._offsets:
            own = residuals[:, members]
            direction = np.where(np.isnan(own), 0.0, self.width[members].min() / self.width[members])
            offset = np.nansum(own * direction, 1) / np.square(direction).sum(1).clip(1e-300)
            residuals[:, members] = own - offset[:, None] * direction
        return residuals

    def __call__(self, residuals: np.ndarray) -> np.ndarray:
        """-2 log likelihood of each row, up to a constant, with any unknown variance at its best for that row."""
        total = np.zeros(len(residuals))
        for group in self._groups:
            mean_square = mean_squares(residuals[:, group.members])
            if group.least_variance is not None:
                variance = np.maximum(mean_square, group.least_variance)
                mean_square = np.log(variance) + mean_square / variance
            total += len(group.members) * mean_square
        return np.nan_to_num(total, nan=np.inf, posinf=np.inf)

    def weights(self, residuals: np.ndarray) -> np.ndarray:
        """For each measurement, 1 over its residual's sd, with any unknown variance estimated from this one row."""
        weights = np.ones(len(self))
        for group in self._groups:
            if group.least_variance is not None:
                mean_square = np.nan_to_num(mean_squares(residuals[None, group.members])[0], nan=1.0)
                weights[group.members] = max(mean_square, group.least_variance) ** -0.5
        return weights

    def is_good_fit(self, residuals: np.ndarray) -> bool:
        """Whether this row looks like noise: by its size where that is known, and otherwise by its lack of pattern.

        It does if nothing can tell, or if a discrepancy is there to explain it.
        """
        if self.has_discrepancy:
            return True
        if self.noise_is_known:
            return self._relative_size(residuals) < 1
        return min(self._von_neumann_ratios(residuals), default=np.inf) > _LEAST_VON_NEUMANN

    def is_bad_fit(self, residuals: np.ndarray) -> bool:
        """Whether it is far from good, by the same signs."""
        if self.has_discrepancy:
            return False
        if self.noise_is_known:
            return self._relative_size(residuals) > _FAR_FROM_GOOD
        return min(self._von_neumann_ratios(residuals), default=np.inf) < _BAD_VON_NEUMANN

    def _relative_size(self, residuals: np.ndarray) -> float:
        """Their sum of squares, over the largest that chance would give."""
        return float(mean_squares(residuals[None])[0] * len(self) / stats.chi2.isf(_RARE, len(self)))

    def _von_neumann_ratios(self, residuals: np.ndarray) -> list[float]:
        curves = [residuals[members] for members in self._curves if len(members) >= _FEWEST_ON_A_CURVE]
        curves = [curve[np.isfinite(curve)] for curve in curves]
        return [float(np.square(np.diff(own)).sum() / (np.square(own).sum() + 1e-300)) for own in curves]


def field_settings(study: Study) -> np.ndarray:
    """The distinct `settings x inputs` of the field, on the unit cube."""
    return np.unique(study.field_x, axis=0)


def spread_settings(study: Study, count: int) -> np.ndarray:
    """The indices of up to `count` of `field_settings`, each the farthest from those before it."""
    x = field_settings(study)
    chosen = [int(np.square(x - x.mean(0)).sum(1).argmax())]
    distance = np.square(x - x[chosen[0]]).sum(1)
    while len(chosen) < min(count, len(x)):
        chosen.append(int(distance.argmax()))
        distance = np.minimum(distance, np.square(x - x[chosen[-1]]).sum(1))
    return np.sort(chosen)


def mean_squares(rows: np.ndarray) -> np.ndarray:
    """Of each row's numbers that are there. NaN if it has none."""
    present = (~np.isnan(rows)).sum(1)
    return np.asarray(np.where(present > 0, np.nansum(np.square(rows), 1) / present.clip(1), np.nan))
