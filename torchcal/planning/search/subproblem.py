"""The trust-region subproblem: the step that a local model of the residuals likes best."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from torchcal.planning.search.taylor import TaylorModel

_ITERATIONS = 6  # of Gauss-Newton on the model. It is good to a few digits at best.
_SMALL_GAIN = 0.05  # in the sum of squares, at which they stop
_DAMPINGS = np.geomspace(1e-9, 1, 90)  # of the largest that a radius could need. Neighbours differ by a quarter.


@dataclass(frozen=True)
class Subproblem:
    """Minimise |residuals + model(s)|² + |position + s|² over the steps s with walls @ s <= room.

    Attributes:
        position: of the centre, in coordinates where the prior is standard normal. The second term is that prior's.
    """

    model: TaylorModel
    residuals: np.ndarray
    position: np.ndarray
    walls: np.ndarray
    room: np.ndarray

    def objective(self, step: np.ndarray) -> float:
        """As the model predicts it."""
        return float(np.square(self.residuals + self.model(step)[0]).sum() + np.square(self.position + step).sum())

    def solve(self, radius: float) -> tuple[np.ndarray, float]:
        """A step of at most this length, and the gain that the model predicts for it."""
        step = np.zeros_like(self.position)
        start = self.objective(step)
        value = start
        for _ in range(_ITERATIONS):
            target = self._gauss_newton(step, radius)
            tried = [step + share * (target - step) for share in (1.0, 0.5, 0.2)]
            better = next(((own, found) for own in tried if (found := self.objective(own)) < value), None)
            if better is None:
                break
            gain = value - better[1]
            step, value = better
            if gain < _SMALL_GAIN:
                break
        return step, start - value

    def _gauss_newton(self, step: np.ndarray, radius: float) -> np.ndarray:
        """The Levenberg-Marquardt step from the centre, with the model linearised at `step`."""
        change, jacobian = self.model(step)
        hessian = jacobian.T @ jacobian + np.eye(len(step))
        gradient = jacobian.T @ (self.residuals + change - jacobian @ step) + self.position
        if not np.isfinite(hessian).all() or not np.isfinite(gradient).all() or not gradient.any():
            return step
        curvatures, axes = np.linalg.eigh(hessian)
        curvatures = curvatures.clip(1 + 1e-13 * curvatures[-1])
        dampings = np.append(0.0, np.linalg.norm(gradient) / radius * _DAMPINGS)
        lengths = np.linalg.norm(gradient @ axes / (curvatures + dampings[:, None]), axis=1)
        damping = dampings[np.argmax(lengths <= radius)]
        found = _within_walls(axes / np.sqrt(curvatures + damping), gradient, self.walls, self.room)
        return found * min(1.0, radius / max(float(np.linalg.norm(found)), 1e-300))

    def shortened(self, step: np.ndarray) -> np.ndarray:
        """As much of the step as the walls allow."""
        advance = self.walls @ step
        blocked = advance > self.room
        return step * float((self.room[blocked] / advance[blocked]).min(initial=1.0))


def _within_walls(root: np.ndarray, gradient: np.ndarray, walls: np.ndarray, room: np.ndarray) -> np.ndarray:
    """The minimum of s'Hs / 2 + gradient's subject to walls @ s <= room, where H⁻¹ = root root'.

    It is a least-distance problem, whose dual is non-negative least squares (Lawson and Hanson 1974, chapter 23).
    """
    free = -root @ (root.T @ gradient)
    excess = walls @ free - room
    if (excess <= 0).all():
        return np.asarray(free)
    normals = -(walls @ root).T
    norms = linalg.norm(normals, axis=0).clip(1e-300)
    unit = (excess / norms).max()
    system = np.vstack([normals / norms, (excess / norms / unit).clip(-1e6)])
    target = np.zeros(len(system))
    target[-1] = 1
    try:
        residual = system @ optimize.nnls(system, target, maxiter=50 * len(room))[0] - target
    except (RuntimeError, np.linalg.LinAlgError):  # it did not converge, and the caller takes no step
        return np.zeros_like(free)
    return np.asarray(free - root @ residual[:-1] * unit / min(residual[-1], -1e-14))
