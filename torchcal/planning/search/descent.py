"""One descent: derivative-free trust-region least squares from one start, a few trials at a time.

Each round fits a `TaylorModel` around the best point so far. It tries the model's step, other lengths of it, and short
steps in the directions where the slopes are poorly known, which repair the model's geometry (Conn, Scheinberg and
Vicente 2009). Lengths are in prior sds, and gains in the objective, which is -2 log posterior.
"""

import itertools
import math
from dataclasses import replace

import numpy as np

from torchcal.planning.records import Descent, Trial
from torchcal.planning.search.landscape import Landscape
from torchcal.planning.search.subproblem import Subproblem
from torchcal.planning.search.taylor import TaylorModel

FIRST_RADIUS = 0.6  # a sixth of a uniform prior's range
_LARGEST_RADIUS = 3.0
_SMALLEST_RADIUS = 1e-7
# A step is good if it gains the first share of what the model promised, and bad below the second.
_GOOD_RATIO = 0.6
_BAD_RATIO = 0.1
_POOR_SLOPE = 5.0  # a slope is poorly known if its error outweighs the curvature so many times over the radius
_REPAIR_LENGTH = 0.2  # of the radius
_TOWARDS_A_BOUND = 0.9  # the most of the way that one step goes, since a simulator is often singular there
_FAILURES_REACH = 2.0  # radii, within which a failed point is a wall
# Further trials have these multiples of the step's length: mostly longer if the radius cut it short.
_IF_CUT_SHORT = (2.0, 0.4, 4.0, 0.15, 8.0, 0.7, 1.4)
_IF_WHOLE = (0.4, 0.15, 0.7)
_STALL = 3  # trials a parameter, and three more, after which a descent that has gained little has converged
_LOOSE = 0.7  # prior sds: along such a direction the measurements have not even halved the variance
_WIDENING = 1.5  # of the posterior that the last runs are spread over, since they are few
_WEIGHT_HALVINGS = 8  # of a step that ends where the study's weight is 0


def small_gain(landscape: Landscape) -> float:
    """Half of what separates a typical posterior draw from the mode. Within it, the search has nothing left to do."""
    return 0.5 * landscape.size


def gain_over(descent: Descent, trials: int) -> float:
    """How far its objective fell over its last so many trials. Infinite if it has made fewer."""
    history = descent.history
    return history[-trials - 1] - history[-1] if len(history) > trials else np.inf


def heard(descent: Descent, landscape: Landscape) -> Descent:
    """The descent once it has taken in those of its trials that have been run. It forgets any others."""
    centre = None if descent.centre is None else landscape.find(descent.centre)
    before = np.inf if centre is None else float(landscape.objective[centre])
    # A trial is told from its neighbours unless the simulator rounds it by a good part of its step.
    located = [(trial, landscape.find(trial.values, 0.3 * trial.length)) for trial in descent.trials]
    made = [(trial, point) for trial, point in located if point is not None]
    if not made:
        return descent
    history = list(descent.history)
    lowest = before
    for _, point in made:
        if landscape.objective[point] < lowest:
            centre = point
            lowest = float(landscape.objective[point])
        if np.isfinite(lowest):
            history.append(lowest)
    if centre is None:  # all its scouts failed
        return replace(descent, trials=[], status="abandoned")
    steps = [(trial, before - landscape.objective[point]) for trial, point in made if trial.gain is not None]
    radius = _next_radius(descent, steps) if steps else descent.radius
    values = landscape.to_values(landscape.theta[centre])
    return replace(descent, centre=values, radius=radius, trials=[], history=history)


def _next_radius(descent: Descent, steps: list[tuple[Trial, float]]) -> float:
    """From each step's real gain. A bad step shrinks the radius little while the model's geometry may be to blame."""
    radius = descent.radius
    trial, gain = max(steps, key=lambda step: step[1])
    ratio = gain / max(trial.gain or 0.0, 1e-9)
    if ratio > _GOOD_RATIO:
        return min(_LARGEST_RADIUS, max(0.7 * radius, 2 * trial.length))
    if ratio > _BAD_RATIO:
        return max(0.5 * radius, trial.length)
    shortest = min(trial.length for trial, _ in steps)
    if descent.poised:
        return max(0.2 * radius, 0.6 * min(shortest, radius))
    return max(0.3 * radius, min(shortest, 0.8 * radius))


class Round:
    """What a descent would do next.

    Attributes:
        centre: its best point.
        step, gain: the model's step within the radius, and the gain that it promises.
        poor: as rows, the directions in which the slopes are poorly known, worst first.
    """

    def __init__(self, descent: Descent, landscape: Landscape) -> None:
        assert descent.centre is not None
        centre = landscape.find(descent.centre)
        assert centre is not None
        self.descent = descent
        self.landscape = landscape
        self.centre = centre
        self._subproblem = self._make_subproblem()
        self.step, self.gain = self._subproblem.solve(descent.radius)
        errors, self._directions = self._subproblem.model.slope_errors(descent.radius)
        self.poor = self._directions[errors > _POOR_SLOPE]

    def _make_subproblem(self) -> Subproblem:
        """A failed point nearby is a wall half way to it, so a descent closes in on a boundary and slides along it."""
        landscape = self.landscape
        weights = landscape.deviance.weights(landscape.residuals[self.centre])
        residuals = landscape.residuals * weights
        offsets = landscape.positions - landscape.positions[self.centre]
        alike = landscape.alike(self.centre)
        succeeded = np.isfinite(landscape.objective)
        changes = np.nan_to_num(residuals[alike & succeeded] - residuals[self.centre])
        model = TaylorModel(offsets[alike & succeeded], changes)

        failures = offsets[alike & ~succeeded]
        failures = failures[np.linalg.norm(failures, axis=1) < _FAILURES_REACH * self.descent.radius]
        walls, room = landscape.bounds(self.centre)
        return Subproblem(
            model,
            np.nan_to_num(residuals[self.centre]),
            landscape.positions[self.centre],
            np.vstack([walls, failures]),
            np.concatenate([_TOWARDS_A_BOUND * room, 0.5 * np.square(failures).sum(1)]),
        )

    @property
    def has_converged(self) -> bool:
        """Whether no step promises much, or the last several have gained little.

        A small radius alone makes the promise small. So unless the fit is good, the largest step must promise little.
        On a ridge as long as the prior is wide, one good fit is as useful as another.
        """
        landscape = self.landscape
        little = small_gain(landscape)
        if self.descent.radius < _SMALLEST_RADIUS or gain_over(self.descent, _STALL * (landscape.size + 1)) < little:
            return True
        if len(self.descent.history) <= landscape.size:
            return False
        fits = landscape.deviance.is_good_fit(landscape.residuals[self.centre])
        if fits and self.is_loose and self.gain < 4 * little:
            return True
        if self.gain >= little or len(self.poor):
            return False
        if fits:
            return self._subproblem.solve(4 * self.descent.radius)[1] < 4 * little
        return self._subproblem.solve(_LARGEST_RADIUS)[1] < little

    @property
    def posterior_sds(self) -> np.ndarray:
        """Those of a posterior here along its principal axes, in prior sds, by Laplace's approximation."""
        jacobian = self._subproblem.model(np.zeros_like(self.step))[1]
        return np.asarray((1 + np.linalg.eigvalsh(jacobian.T @ jacobian).clip(0)) ** -0.5)

    @property
    def is_loose(self) -> bool:
        """Whether that posterior is nearly as wide as the prior in some direction."""
        return bool(self.posterior_sds.max() > _LOOSE)

    def propose(self, count: int) -> Descent:
        """The descent with about `count` new trials. Its first learn every slope, however many that takes."""
        descent = self.descent
        radius = descent.radius
        length = float(np.linalg.norm(self.step))
        starting = descent.poised is None and len(self.poor) >= 2
        steps: list[tuple[np.ndarray, float | None]] = []
        if not starting or count > len(self.poor):
            steps.append((self.step, self.gain))
        repairs = self.poor if starting else self.poor[: count - 1]
        steps += [(self._repair(direction), None) for direction in repairs]

        # Other lengths help while there is far to go. The runs that are left over improve the slopes.
        factors = _IF_CUT_SHORT if length > 0.9 * radius else _IF_WHOLE
        spare = max(0, count - len(steps))
        if length > 0:
            steps += [self._subproblem.solve(factor * length) for factor in factors[: (spare + 1) // 2]]
        directions = itertools.cycle(np.roll(self._directions, -len(repairs), 0))
        for index, direction in enumerate(itertools.islice(directions, max(0, count - len(steps)))):
            steps.append((self._repair(direction) * (1 + index // len(self._directions)), None))

        trials = self._as_trials(steps)
        if not trials:  # it is hemmed in, or too fine for its discrete parameters
            return replace(descent, status="converged")
        return replace(descent, trials=trials, poised=len(self.poor) <= 1)

    def surround(self, count: int, random: np.random.Generator) -> list[Trial]:
        """Up to `count` points of a widened posterior under the model, which give an emulator its first local runs.

        Each is the best step for randomly perturbed measurements and a perturbed prior (Oliver, He and Reynolds 1996),
        so they follow a bend. The perturbations come in opposite pairs.
        """
        problem = self._subproblem
        steps: list[tuple[np.ndarray, float | None]] = []
        for _ in range(math.ceil(count / 2)):
            noise = _WIDENING * random.standard_normal(len(problem.residuals))
            shift = random.standard_normal(len(problem.position))
            for sign in (1, -1):
                perturbed = replace(
                    problem, residuals=problem.residuals + sign * noise, position=problem.position + sign * shift
                )
                steps.append((perturbed.solve(FIRST_RADIUS)[0], None))
        return self._as_trials(steps[:count])

    def _repair(self, direction: np.ndarray) -> np.ndarray:
        """A short step along this line: the way that has more room, and otherwise downhill."""
        length = _REPAIR_LENGTH * self.descent.radius
        options = [self._subproblem.shortened(sign * length * direction) for sign in (1, -1)]
        return min(options, key=lambda s: (-round(float(np.linalg.norm(s)) / length, 1), self._subproblem.objective(s)))

    def _as_trials(self, steps: list[tuple[np.ndarray, float | None]]) -> list[Trial]:
        """Without those that would all but repeat a point or each other, or that the study's weight rules out."""
        landscape = self.landscape
        trials = []
        taken = [np.zeros_like(self.step)]
        for step, gain in steps:
            shortened = (self._subproblem.shortened(step) * 0.5**halvings for halvings in range(_WEIGHT_HALVINGS))
            allowed = next((s for s in shortened if landscape.is_allowed(landscape.after(self.centre, s))), None)
            if allowed is None:
                continue
            length = float(np.linalg.norm(allowed))
            values = landscape.to_values(landscape.after(self.centre, allowed))
            repeats = min(np.linalg.norm(allowed - other) for other in taken) <= 0.02 * length
            if not repeats and landscape.find(values, 0.02 * length) is None:
                trials.append(Trial(values, length, gain))
                taken.append(allowed)
        return trials
