"""The calibration as a weighted regression on theta, which is quick to refit without some of the measurements.

The errors' covariance is held at the posterior's, and the prior stands in as a normal with its mean and sd.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize, stats

from torchcal.analysis.residuals import Residuals

FALSE_ALARM = 0.002  # how often each test of the fit fails on a sound study
_TOLERABLE = 1.5  # errors that are this much larger in variance than stated are no misfit, however many there are
_MOST_OUTLIERS = 8


@dataclass(frozen=True)
class LocalFit:
    """The best theta within the prior's bounds, with the measurements `dropped` free to take any value.

    Attributes:
        residual, slopes: whitened, and with what the dropped measurements can absorb projected out.
        absorbed: an orthonormal basis of that.
        cost: the sum of squares, the prior's included.
    """

    theta: np.ndarray
    dropped: tuple[int, ...]
    residual: np.ndarray
    slopes: np.ndarray
    absorbed: np.ndarray
    cost: float


@dataclass(frozen=True)
class Outliers:
    """
    Attributes:
        fit, whole: without the outliers, and with every measurement.
        gaps: each outlier's distance from what the others predict, in its noise's sds.
        shifts: how far they move each parameter, in the sds that it has without them.
        widening: the factor by which they inflate the estimated errors.
    """

    fit: LocalFit
    whole: LocalFit
    gaps: np.ndarray
    shifts: np.ndarray
    widening: float


def misfits(squares: float, freedom: float) -> bool:
    """Whether a sum of squared standard normals is too large, by chance and in size."""
    return freedom > 0.5 and squares > largest_misfit(freedom) ** 2 * freedom


def largest_misfit(freedom: float) -> float:
    """The root mean square at which `misfits` starts."""
    return float(np.sqrt(max(_TOLERABLE, stats.chi2.isf(FALSE_ALARM, freedom) / freedom)))


def outlier_limit(count: int) -> float:
    """The standard normal that the largest of `count` exceeds at the rate of false alarms."""
    return float(stats.norm.isf(FALSE_ALARM / count / 2))


class Regression:
    """
    Attributes:
        adaptive: for each measurement, whether the size of its error was fitted, and so may have grown to hide a fault.
    """

    def __init__(self, residuals: Residuals) -> None:
        self.residuals, self.measured, self.whiten = residuals, residuals.measured, residuals.whitening()
        self.centre, self.spread = residuals.prior.mean(0), residuals.prior.std(0)
        self.adaptive = self.measured.estimated | bool(residuals.discrepancy.any())
        self.draws = self.whiten(self.measured.value[:, None] - residuals.means.T[self.measured.cell])

    def _indicators(self, dropped: Sequence[int]) -> np.ndarray:
        return self.whiten((np.arange(len(self.measured.value))[:, None] == np.array(dropped, int)).astype(float))

    def _gap(self, theta: np.ndarray) -> np.ndarray:
        return self.whiten(self.measured.value[:, None] - self.residuals.at(theta[None]).T[self.measured.cell])

    def refit(self, start: np.ndarray, dropped: tuple[int, ...] = ()) -> LocalFit:
        own, absorbed = self.residuals, np.linalg.qr(self._indicators(dropped)).Q

        def rest(white: np.ndarray) -> np.ndarray:
            return white - absorbed @ (absorbed.T @ white)

        if not len(start):
            residual = rest(self._gap(start))[:, 0]
            return LocalFit(start, dropped, residual, np.empty((len(residual), 0)), absorbed, residual @ residual)
        found = optimize.least_squares(
            lambda theta: np.concatenate([rest(self._gap(theta))[:, 0], (self.centre - theta) / self.spread]),
            start.clip(own.low, own.high),
            lambda theta: -np.vstack([rest(self.whiten(own.slopes(theta))), np.diag(1 / self.spread)]),
            (own.low, own.high),
            ftol=1e-4,
            max_nfev=15,
        )
        return LocalFit(found.x, dropped, found.fun[: -len(start)], -found.jac[: -len(start)], absorbed, 2 * found.cost)

    def covariance(self, fit: LocalFit, scale: float = 1.0) -> np.ndarray:
        """Theta's, if the errors' variances were multiplied by `scale`."""
        return np.linalg.inv(fit.slopes.T @ fit.slopes / scale + np.diag(self.spread**-2))

    def freedom(self, fit: LocalFit) -> np.ndarray:
        """What is left of each whitened entry's degrees of freedom."""
        leverage = ((fit.slopes @ self.covariance(fit)) * fit.slopes).sum(1)
        return self.whiten.freedom - leverage - (fit.absorbed**2).sum(1)

    def deleted_residuals(self, fit: LocalFit) -> np.ndarray:
        """Each measurement's distance from what the others predict, in the sd of that distance."""
        pulls = self.whiten.transposed(np.hstack([fit.residual[:, None], fit.slopes, fit.absorbed]))
        score, slopes, absorbed = np.hsplit(pulls, [1, 1 + len(fit.theta)])
        left = self.whiten.precision - ((slopes @ self.covariance(fit)) * slopes).sum(1) - (absorbed**2).sum(1)
        usable = left > 1e-6 * self.whiten.precision
        return np.where(usable, score[:, 0], 0) / np.sqrt(np.where(usable, left, 1))

    def _scale(self, fit: LocalFit, index: int, entries: int | None = None) -> tuple[float, float]:
        """The mean square of the residuals in this measurement's group, and its degrees of freedom.

        Only the first `entries` count, if that is given.
        """
        own = self.whiten.labels(self.measured.group) == self.measured.group[index]
        own[len(own) if entries is None else entries :] = False
        freedom = float(self.freedom(fit)[own].sum())
        return max(1e-12, float((fit.residual[own] ** 2).sum()) / max(freedom, 1e-6)), freedom

    def _gaps(self, fit: LocalFit) -> np.ndarray:
        index = list(fit.dropped)
        shifts = np.linalg.lstsq(self._indicators(index), self._gap(fit.theta))[0][:, 0]
        scales = [self._scale(fit, i)[0] if self.measured.estimated[i] else 1.0 for i in index]
        return shifts / np.sqrt(self.measured.variance[index] * scales)

    def _stands_out(self, before: LocalFit, after: LocalFit) -> bool:
        """Whether the measurement that was dropped last disagrees with the rest, and those agree with each other."""
        index, count, gain = after.dropped[-1], len(self.measured.value), before.cost - after.cost
        scale, freedom = self._scale(after, index)
        chance = 1.0 if self.measured.estimated[index] else stats.chi2.sf(gain, 1)
        if self.adaptive[index] and freedom > 1:
            chance = min(chance, stats.f.sf(gain / scale, 1, freedom))
        left = float(self.freedom(after).sum())
        agree = left >= 1.5 and not misfits(float(after.residual @ after.residual), left)
        return agree and count * chance < FALSE_ALARM and abs(self._gaps(after)[-1]) > outlier_limit(count)

    def screen(self) -> Outliers:
        """Drop the worst measurement again and again, and keep the last step that mattered (Rosner 1983).

        Going on past a step that did not matter finds outliers that mask each other. Heavy tails see to their own.
        """
        whole = fit = last = self.refit(self.residuals.theta[(self.draws**2).sum(0).argmin()])
        for _ in range(min(len(self.measured.value) // 4, _MOST_OUTLIERS)):
            distances = np.abs(self.deleted_residuals(last)) * np.isinf(self.measured.degrees)
            if distances.max() < 1.5:
                break
            before, last = last, self.refit(last.theta, (*last.dropped, int(distances.argmax())))
            fit = last if self._stands_out(before, last) else fit
        if not fit.dropped:
            return Outliers(fit, whole, np.empty(0), np.zeros(len(fit.theta)), 1.0)
        scale = min(min(1.0, self._scale(fit, i)[0]) if self.adaptive[i] else 1.0 for i in fit.dropped)
        if self.residuals.discrepancy.any():  # replicates do not show one that has grown, but the cells' means do
            between = [self._scale(fit, i, self.whiten.size) for i in fit.dropped]
            scale = min([scale, *(own for own, freedom in between if freedom > 1.5)])
        sds = np.sqrt(self.covariance(fit, scale).diagonal())
        return Outliers(fit, whole, self._gaps(fit), (whole.theta - fit.theta) / sds, scale**-0.5)
