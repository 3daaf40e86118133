"""The calibration as generalised least squares in theta, which is quick to refit without some of the measurements.

The errors' covariance is held at the posterior's, and the prior is replaced by a normal with its mean and sd. So a fit
minimises |whitened residual|² + |(theta - prior mean) / prior sd|². A measurement is *dropped* by giving it a free
shift of its own, as in the mean-shift model of outliers.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize, stats

from torchcal.analysis.residuals import Residuals

FALSE_ALARM = 0.002  # how often each test of the fit fails on a sound study. A job makes several such tests.
_TOLERABLE = 1.5  # errors that are this much larger in variance than stated are no misfit, however many there are
# Outliers are few: at most this many, since each costs a refit, and at most a quarter of the measurements.
_MOST_OUTLIERS = 8
_LEAST_SUSPECT = 1.5  # sds. The search stops when no deleted residual is as large.


@dataclass(frozen=True)
class LocalFit:
    """The best theta within the prior's bounds, without the measurements `dropped`.

    Attributes:
        residual, slopes: the residual and the Jacobian of the mean. Both are whitened, with `absorbed` projected out.
        absorbed: an orthonormal basis of the whitened vectors that the dropped measurements' shifts can fit.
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
    """The measurements that disagree with the rest, which are `fit.dropped`, and what they do to the fit.

    Attributes:
        fit, whole: the fits without the outliers, and with every measurement.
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
    """Whether a sum of squares is too large for a chi-squared with these degrees of freedom, by chance and in size."""
    return freedom > 0.5 and squares > largest_misfit(freedom) ** 2 * freedom


def largest_misfit(freedom: float) -> float:
    """The root mean square at which `misfits` starts."""
    return float(np.sqrt(max(_TOLERABLE, stats.chi2.isf(FALSE_ALARM, freedom) / freedom)))


def outlier_limit(count: int) -> float:
    """The size that the largest of `count` standard normals exceeds at the rate of false alarms (Bonferroni)."""
    return float(stats.norm.isf(FALSE_ALARM / count / 2))


class Regression:
    """Refits of theta to the measurements, and the search for outliers among them.

    Attributes:
        centre, spread: the prior's mean and sd of each free parameter.
        adaptive: for each measurement, whether the size of its error was fitted, and so may have grown to hide a fault.
        draws: the whitened residuals of the posterior draws, a column for each.
    """

    def __init__(self, residuals: Residuals) -> None:
        self.residuals = residuals
        self.measured = residuals.measured
        self.whiten = residuals.whitening()
        self.centre = residuals.prior.mean(0)
        self.spread = residuals.prior.std(0)
        self.adaptive = self.measured.estimated | residuals.discrepancy.any()
        self.draws = self._white_residuals(residuals.means)

    def _white_residuals(self, means: np.ndarray) -> np.ndarray:
        """A column for each row of `points x cells` predictions."""
        return self.whiten(self.measured.value[:, None] - means.T[self.measured.cell])

    def _white_residual_at(self, theta: np.ndarray) -> np.ndarray:
        return self._white_residuals(self.residuals.at(theta[None]))

    def _white_indicators(self, dropped: Sequence[int]) -> np.ndarray:
        """The whitened design of these measurements' shifts."""
        indicators = np.arange(len(self.measured.value))[:, None] == np.array(dropped, int)
        return self.whiten(indicators.astype(float))

    def refit(self, start: np.ndarray, dropped: tuple[int, ...] = ()) -> LocalFit:
        """The local least-squares fit from `start`, in a few trust-region steps."""
        residuals = self.residuals
        absorbed = np.linalg.qr(self._white_indicators(dropped)).Q

        def unabsorbed(white: np.ndarray) -> np.ndarray:
            return white - absorbed @ (absorbed.T @ white)

        if not len(start):
            residual = unabsorbed(self._white_residual_at(start))[:, 0]
            return LocalFit(start, dropped, residual, np.empty((len(residual), 0)), absorbed, residual @ residual)

        def residual_and_prior(theta: np.ndarray) -> np.ndarray:
            residual = unabsorbed(self._white_residual_at(theta))[:, 0]
            return np.concatenate([residual, (self.centre - theta) / self.spread])

        def jacobian(theta: np.ndarray) -> np.ndarray:
            return -np.vstack([unabsorbed(self.whiten(residuals.slopes(theta))), np.diag(1 / self.spread)])

        bounds = (residuals.low, residuals.high)
        found = optimize.least_squares(
            residual_and_prior, start.clip(*bounds), jacobian, bounds, ftol=1e-4, max_nfev=15
        )
        without_prior = slice(-len(start))
        return LocalFit(found.x, dropped, found.fun[without_prior], -found.jac[without_prior], absorbed, 2 * found.cost)

    def covariance(self, fit: LocalFit, scale: float = 1.0) -> np.ndarray:
        """Theta's covariance by Laplace's approximation, if the errors' variances were multiplied by `scale`."""
        # In prior sds the precision is I + S'S. Formed as a sum, it would lose the I beside very precise measurements.
        stacked = np.vstack([fit.slopes * self.spread / np.sqrt(scale), np.eye(len(self.spread))])
        _, roots, axes = np.linalg.svd(stacked, full_matrices=False)
        factor = self.spread[:, None] * axes.T / roots.clip(1)
        return np.asarray(factor @ factor.T)

    def freedom(self, fit: LocalFit) -> np.ndarray:
        """Each whitened entry's degrees of freedom, less its leverage through theta and through the shifts."""
        leverage = ((fit.slopes @ self.covariance(fit)) * fit.slopes).sum(1)
        return self.whiten.freedom - leverage - (fit.absorbed**2).sum(1)

    def deleted_residuals(self, fit: LocalFit) -> np.ndarray:
        """Each measurement's distance from what the others predict, in the sd of that distance.

        It is the score statistic for dropping that one too: (P r)_i / sqrt(P_ii), where r is the residual, and P the
        precision that the fit leaves. It is 0 for a measurement that the others cannot predict at all.
        """
        weighted = self.whiten.transposed(np.hstack([fit.residual[:, None], fit.slopes, fit.absorbed]))
        score, slopes, absorbed = np.hsplit(weighted, [1, 1 + len(fit.theta)])
        precision = self.whiten.precision - ((slopes @ self.covariance(fit)) * slopes).sum(1) - (absorbed**2).sum(1)
        usable = precision > 1e-6 * self.whiten.precision
        return np.where(usable, score[:, 0], 0) / np.sqrt(np.where(usable, precision, 1))

    def _mean_square(self, fit: LocalFit, index: int, between_cells: bool = False) -> tuple[float, float]:
        """The mean square of the whitened residuals in this measurement's group, and its degrees of freedom.

        Args:
            between_cells: count only the cells' means, and not the replicates' scatter about them.
        """
        entries = self.whiten.labels(self.measured.group) == self.measured.group[index]
        if between_cells:
            entries[self.whiten.size :] = False
        freedom = float(self.freedom(fit)[entries].sum())
        squares = float((fit.residual[entries] ** 2).sum())
        return max(1e-12, squares / max(freedom, 1e-6)), freedom

    def _gaps(self, fit: LocalFit) -> np.ndarray:
        """The dropped measurements' shifts in their noise's sds. An unknown noise is estimated again without them."""
        dropped = list(fit.dropped)
        shifts = np.linalg.lstsq(self._white_indicators(dropped), self._white_residual_at(fit.theta))[0][:, 0]
        scales = [self._mean_square(fit, index)[0] if self.measured.estimated[index] else 1.0 for index in dropped]
        return shifts / np.sqrt(self.measured.variance[dropped] * scales)

    def _stands_out(self, before: LocalFit, after: LocalFit) -> bool:
        """Whether the measurement that was dropped last disagrees with the rest, and those agree with each other.

        The fall in the sum of squares has a chi-squared test if the noise is known, and an F test if the size of the
        errors was fitted. A known noise beside a discrepancy has both.
        """
        index = after.dropped[-1]
        count = len(self.measured.value)
        fall = before.cost - after.cost
        p_value = 1.0 if self.measured.estimated[index] else stats.chi2.sf(fall, 1)
        mean_square, group_freedom = self._mean_square(after, index)
        if self.adaptive[index] and group_freedom > 1:
            p_value = min(p_value, stats.f.sf(fall / mean_square, 1, group_freedom))

        freedom = float(self.freedom(after).sum())
        rest_agree = freedom >= 1.5 and not misfits(float(after.residual @ after.residual), freedom)
        return rest_agree and count * p_value < FALSE_ALARM and abs(self._gaps(after)[-1]) > outlier_limit(count)

    def screen(self) -> Outliers:
        """Drop the worst measurement again and again, and keep the last step that was significant (Rosner 1983).

        Going on past a step that was not finds outliers that mask each other. A measurement with heavy-tailed noise is
        never dropped, since its likelihood already discounts it.
        """
        best_draw = self.residuals.theta[(self.draws**2).sum(0).argmin()]
        whole = self.refit(best_draw)
        accepted = whole
        current = whole
        for _ in range(min(len(self.measured.value) // 4, _MOST_OUTLIERS)):
            distances = np.abs(self.deleted_residuals(current)) * np.isinf(self.measured.degrees)
            if distances.max() < _LEAST_SUSPECT:
                break
            following = self.refit(current.theta, (*current.dropped, int(distances.argmax())))
            if self._stands_out(current, following):
                accepted = following
            current = following
        if not accepted.dropped:
            return Outliers(accepted, whole, np.empty(0), np.zeros(len(accepted.theta)), 1.0)
        scale = self._variance_without_outliers(accepted)
        sds = np.sqrt(self.covariance(accepted, scale).diagonal())
        return Outliers(accepted, whole, self._gaps(accepted), (whole.theta - accepted.theta) / sds, scale**-0.5)

    def _variance_without_outliers(self, fit: LocalFit) -> float:
        """The factor, at most 1, by which the fitted errors' variance would shrink without the dropped measurements."""
        scale = 1.0
        for index in fit.dropped:
            if self.adaptive[index]:
                scale = min(scale, self._mean_square(fit, index)[0])
            if self.residuals.discrepancy.any():
                # Replicates do not show a discrepancy that has grown, but the cells' means do.
                mean_square, freedom = self._mean_square(fit, index, between_cells=True)
                if freedom > 1.5:
                    scale = min(scale, mean_square)
        return scale
