"""Moves along a thin, curved ridge, in coordinates that straighten it.

Precise measurements of a nonlinear simulator can leave a posterior that is 100,000 times longer than it is thick, and
bent. No one metric or mixture fits that. But across such a ridge, the position is a smooth function of the position
along it. A polynomial for that function gives a triangular transport map (Parno and Marzouk 2018) with a constant
Jacobian, in whose coordinates the posterior is nearly a standard normal. Moves there are exact whatever the map is.
"""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchcal import host, randomness
from torchcal.gp import linalg
from torchcal.mcmc.hamiltonian import hmc_transition
from torchcal.mcmc.jump import jump
from torchcal.mcmc.mixture import Mixture, blend, fit_mixture
from torchcal.mcmc.types import LogDensity, LogWeight, State, part, prefixed

# The polynomials that are tried: in how many of the longest directions, and of what degree.
_SHAPES = ((1, 2), (1, 3), (1, 5), (2, 2), (2, 3), (2, 4), (3, 2), (3, 3), (3, 4), (4, 2), (4, 3))
_POINTS_PER_TERM = 6
_MOST_POINTS = 1200
_STRETCHES = 24  # successive draws are alike, so whole stretches of them are held out: every fourth of so many
_DEGREES_OF_FREEDOM = 8.0  # of the Student t by which those are scored, so that no stray one decides
# In mean log density. A map must fit the draws about this much better than a normal does, which is to take up a fifth
# of its volume: the usual moves cope with less. A larger polynomial must gain the second figure.
_LEAST_GAIN = 1.6
_LEAST_FURTHER_GAIN = 0.1
_LEAPFROG_STEPS = 4
_LOG_STEP_RANGE = 3.0  # some steps are twenty times smaller, for the ends of a ridge, where the map is poor
_SPREADING_STEPS = 10  # of a particle's trajectory, which must get well beyond the others
_TRIES = 3  # in a particle's jump
_MOST_ROUNDS = 12  # of `spread_along_ridge`, each of which can lengthen the particles' reach by about a half
_STILL_GROWING = 1.05  # a ratio of sds, which is about what chance gives among a few hundred particles


class Straightening(NamedTuple):
    """The map from straight coordinates y to positions,

        centre + (y * sds + monomials(y) @ coefficients) @ axes.

    Attributes:
        axes: orthonormal rows.
        exponents: `terms x few`, of the monomials in the first few coordinates of y.
        coefficients: `terms x size`. Each of those few coordinates depends only on the ones before it.
    """

    centre: Tensor
    axes: Tensor
    sds: Tensor
    exponents: Tensor
    coefficients: Tensor

    def to_position(self, straight: Tensor) -> Tensor:
        """For `... x size` straight coordinates."""
        bend = _monomials(straight, self.exponents) @ self.coefficients
        return self.centre + (straight * self.sds + bend) @ self.axes

    def to_straight(self, position: Tensor) -> Tensor:
        """The inverse. Each pass makes one more of the first few coordinates exact, and the last makes all the rest."""
        rotated = (position - self.centre) @ self.axes.T
        straight = torch.zeros_like(rotated)
        for _ in range(self.exponents.shape[1] + 1):
            straight = (rotated - _monomials(straight, self.exponents) @ self.coefficients) / self.sds
        return straight

    def density(self, log_density: LogDensity) -> LogDensity:
        """The same density, of straight coordinates."""
        few = self.exponents.shape[1]
        lowered = (self.exponents - linalg.identity(few, self.exponents).unsqueeze(1)).clamp(min=0).flatten(0, 1)

        def of_straight(straight: Tensor, gradient: bool) -> tuple[Tensor, Tensor]:
            value, by_position = log_density(self.to_position(straight), gradient)
            if not gradient:
                return value, straight
            by_rotated = by_position @ self.axes.T
            derivatives = _monomials(straight, lowered).unflatten(-1, (few, -1)) * self.exponents.T
            by_straight = by_rotated * self.sds
            by_straight[:, :few] += (derivatives * (by_rotated @ self.coefficients.T).unsqueeze(1)).sum(-1)
            return value, by_straight

        return of_straight

    def weight(self, log_weight: LogWeight | None) -> LogWeight | None:
        """The same weight, of straight coordinates."""
        return None if log_weight is None else lambda straight: log_weight(self.to_position(straight))


def _monomials(straight: Tensor, exponents: Tensor) -> Tensor:
    """`... x terms`."""
    return (straight[..., None, : exponents.shape[1]] ** exponents).prod(-1)


class Ridge(NamedTuple):
    """A straightening, and a mixture in its coordinates that jumps are drawn from."""

    straightening: Straightening
    mixture: Mixture

    @classmethod
    def from_state(cls, state: State) -> "Ridge":
        """The inverse of `to_state`."""
        return cls(Straightening(**part(state, "map.")), Mixture.from_state(part(state, "mixture.")))

    def to_state(self) -> State:
        """The form that is checkpointed."""
        return prefixed(self.straightening._asdict(), "map.") | prefixed(self.mixture.to_state(), "mixture.")

    def jump(
        self, log_density: LogDensity, position: Tensor, tries: int, generator: Generator, log_weight: LogWeight | None
    ) -> Tensor:
        """`chains x size` positions after a `jump` in the straight coordinates."""
        straightening = self.straightening
        start = straightening.to_straight(position)
        weight = straightening.weight(log_weight)
        straight, moved = jump(straightening.density(log_density), start, self.mixture, tries, generator, weight)
        return torch.where(moved.unsqueeze(-1), straightening.to_position(straight), position)

    def glide(
        self,
        log_density: LogDensity,
        position: Tensor,
        generator: Generator,
        log_weight: LogWeight | None,
        steps: int = _LEAPFROG_STEPS,
    ) -> Tensor:
        """The same after a Hamiltonian trajectory. Its step size is at most what suits a normal, and is not tuned."""
        straightening = self.straightening
        chains, size = position.shape
        step_size = size**-0.25 * (-_LOG_STEP_RANGE * randomness.uniform(generator, chains, 1).square()).exp()
        transition = hmc_transition(
            straightening.density(log_density),
            straightening.to_straight(position),
            linalg.identity(size, position),
            step_size,
            steps,
            generator,
            straightening.weight(log_weight),
        )
        return torch.where(transition.accepted.unsqueeze(-1), straightening.to_position(transition.position), position)


def _fit_straightening(points: Tensor, few: int, degree: int) -> Straightening:
    """By least squares. Each axis in turn is the longest of what a polynomial in those before it leaves."""
    count, size = points.shape
    centre = points.mean(0)
    powers = [own for own in itertools.product(range(degree + 1), repeat=few) if sum(own) <= degree]
    exponents = host.to_tensor(powers, points.device)
    axes = linalg.identity(size, points)
    sds = points.new_ones(size)
    coefficients = points.new_zeros(len(powers), size)
    straight = torch.zeros_like(points)
    for known in range(few + 1):
        terms = host.to_tensor([i for i, own in enumerate(powers) if not any(own[known:])], points.device, int)
        orthogonal, triangle = torch.linalg.qr(_monomials(straight, exponents[terms]))
        rest = (points - centre) @ axes[known:].T
        projected = orthogonal.T @ rest
        residuals = (rest - orthogonal @ projected).nan_to_num(0.0, 0.0, 0.0)
        scores, singular_values, rotation = torch.linalg.svd(residuals, full_matrices=False)
        axes[known:] = rotation @ axes[known:]
        sds[known:] = singular_values / math.sqrt(count)
        straight[:, known:] = scores * math.sqrt(count)
        coefficients[terms, known:] = torch.linalg.solve_triangular(triangle, projected, upper=True) @ rotation.T
    return Straightening(centre, axes, sds, exponents, coefficients)


def _score(straightening: Straightening, points: Tensor) -> Tensor:
    """Their mean log density, up to a constant, if the straight coordinates are Student t."""
    squares = straightening.to_straight(points).square().sum(-1)
    misfit = 0.5 * (_DEGREES_OF_FREEDOM + points.shape[1]) * (squares / _DEGREES_OF_FREEDOM).log1p().mean()
    log_volume = straightening.sds.log().sum()
    return (-misfit - log_volume).nan_to_num(-math.inf, -math.inf, -math.inf)


def fit_ridge(points: Tensor, generator: Generator) -> Ridge | None:
    """The ridge on which `n x size` draws lie; or None, with no random number used, if they lie on none."""
    size = points.shape[1]
    points = points.unique_consecutive(dim=0) if size > 1 else points[:0]
    points = points[randomness.spread(len(points), min(len(points), _MOST_POINTS), points.device)]
    stretch = torch.arange(len(points), device=points.device) // max(1, len(points) // _STRETCHES)
    training = points[stretch % 4 != 0]
    held_out = points[stretch % 4 == 0]
    most_terms = (len(training) - 2 * size) // _POINTS_PER_TERM
    shapes = [(few, degree) for few, degree in _SHAPES if few < size and math.comb(few + degree, few) <= most_terms]
    if not shapes or not points.isfinite().all():
        return None
    scores = [_score(_fit_straightening(training, *shape), held_out) for shape in [(1, 1), *shapes]]
    plain, *bent = torch.stack(scores).tolist()
    if not math.isfinite(plain) or max(bent) < plain + _LEAST_GAIN:
        return None
    shape = next(shape for shape, score in zip(shapes, bent, strict=True) if score > max(bent) - _LEAST_FURTHER_GAIN)
    straightening = _fit_straightening(points, *shape)
    fitted = fit_mixture(straightening.to_straight(points), generator, most=3)
    return Ridge(straightening, blend((0.7, fitted), (0.3, fitted.widened(1 + 1.5 / size**0.5))))


def spread_along_ridge(
    log_density: LogDensity, particles: Tensor, generator: Generator, log_weight: LogWeight | None = None
) -> Tensor:
    """Particles that cover a part of a curved ridge, moved until they cover all of it. Others are left as they are."""
    for _ in range(_MOST_ROUNDS):
        ridge = fit_ridge(particles, generator)
        if ridge is None:
            break
        before = particles.std(0)
        particles = ridge.glide(log_density, particles, generator, log_weight, _SPREADING_STEPS)
        particles = ridge.jump(log_density, particles, _TRIES, generator, log_weight)
        if not (particles.std(0) > _STILL_GROWING * before).any():
            break
    return particles
