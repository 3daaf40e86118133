"""The whole search: whether a campaign needs one, how many descents it makes, and when each of them ends.

One GP over the whole prior cannot resolve a posterior that fills a millionth of it, and no rule that trusts such a GP
goes downhill. So the search finds the best fit first, and leaves runs around it for a local emulator. One descent finds
one mode. Rivals start elsewhere, and each goes on for as long as it could still match the best.
"""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from torchcal import randomness
from torchcal.emulator.region import allowance
from torchcal.likelihoods.deviance import Deviance, field_settings, spread_settings
from torchcal.planning import design
from torchcal.planning.records import Descent, Trial
from torchcal.planning.search.descent import FIRST_RADIUS, Round, gain_over, heard
from torchcal.planning.search.landscape import Landscape, search_settings
from torchcal.study import Study

# A global emulator is good to a few percent of the outputs' range. That is enough unless the typical run misses the
# measurements by this sum of squared noise sds.
_PRECISE = 1000.0
_SETTINGS_TO_JUDGE = 64

# The shares of a campaign's runs by which the search ends, the design included. The emulator needs the rest.
_MOST_SHARE = 0.7
_SHARE_FOR_SURROUNDING = 0.15  # at most, beyond those
_SHARE_FOR_RIVALS = 0.45  # of a good fit, which are only a precaution
# It ends sooner once so many rivals have found no new mode. Where the best fit is poor, they must have reached that
# very fit, since the right one may well be rarer than several wrong ones.
_RIVALS_OF_A_GOOD_FIT = 2
_RIVALS_OF_A_POOR_FIT = 4
_WIDE = 1e-3  # a good fit whose posterior fills more of the prior needs no rivals: the emulator finds those

_SAME_MODE = 0.3  # prior sds, within which a descent has joined a better one
_MARGIN = 4.0  # for each parameter, in the objective: a mode that is worse by more has no weight to speak of
_SCOUTS = 2  # new points, from the better of which a rival starts
_FEWEST_TRIALS = 2  # in a round: a step, and one to improve the model
_TRIALS_PER_DESCENT = 5  # with more workers than this for each, several descents go side by side
_FEWEST_WAVES = 12  # that the budget must allow for, however many workers there are


def needs_search(study: Study, budget: int) -> bool:
    """Whether the measurements may be too precise for a global emulator, and the budget allows a descent.

    An unknown noise may be of any size, if there are enough measurements to show that it is small.
    """
    if study.settings.emulator.source == "function":
        return False
    size = Landscape(study).size
    if not size or len(search_settings(study)) * 2 * (size + 1) > _MOST_SHARE * budget:
        return False
    deviance = Deviance(study, spread_settings(study, _SETTINGS_TO_JUDGE))
    if not deviance.noise_is_known:
        return len(deviance) >= 2 * (size + 1)
    # Each run stands in for the simulator at the setting that is nearest to its own inputs.
    outputs = study.run_y[study.success]
    residuals = deviance.residuals(outputs[:, deviance.output])
    nearest = np.square(study.run_x[study.success][:, None] - deviance.x).sum(-1).argmin(1)
    own = nearest[:, None] == deviance.setting
    if len(deviance.x) == 1:
        residuals = deviance.without_offsets(residuals)
    mean_squares = np.nansum(np.square(residuals) * own, 1) / own.sum(1).clip(1)
    measurements = len(deviance) * len(field_settings(study)) / len(deviance.x)
    return bool((np.median(mean_squares) - 1) * measurements > _PRECISE)


class Search:
    """The descents, brought up to date with a study's runs.

    Args:
        descents: as they were when their last trials were asked for.
        spent, budget: the campaign's runs so far, pending ones included, and all that it may make.
        pending: whether any run is still out.
    """

    def __init__(self, study: Study, descents: list[Descent], spent: int, budget: int, pending: bool) -> None:
        self._landscape = Landscape(study)
        self._spent = spent
        self._budget = budget
        self._rounds: dict[int, Round] = {}
        self.descents = [heard(descent, self._landscape) for descent in descents]
        if not pending:  # a trial that is still unheard of was lost
            self.descents = [self._without_trials(descent) for descent in self.descents]
        for index in sorted(range(len(descents)), key=self._objective):
            if self.descents[index].status == "running" and not self.descents[index].trials:
                self._review(index)

    @staticmethod
    def _without_trials(descent: Descent) -> Descent:
        if not descent.trials:
            return descent
        status = "abandoned" if descent.centre is None else descent.status
        return replace(descent, trials=[], radius=0.5 * descent.radius, status=status)

    def _point(self, index: int) -> int | None:
        centre = self.descents[index].centre
        return None if centre is None else self._landscape.find(centre)

    def _objective(self, index: int) -> float:
        point = self._point(index)
        return math.inf if point is None else float(self._landscape.objective[point])

    def _leader(self) -> int | None:
        """The descent with the best point."""
        leader = min(range(len(self.descents)), key=self._objective, default=None)
        return leader if leader is not None and math.isfinite(self._objective(leader)) else None

    def _review(self, index: int) -> None:
        """End a descent that has joined a better one, cannot catch up with the best, or has converged."""
        landscape = self._landscape
        descent = self.descents[index]
        planned = Round(descent, landscape)
        objective = self._objective(index)
        others = [
            other for other in range(len(self.descents)) if other != index and self._objective(other) <= objective
        ]
        finished = [other for other in others if self.descents[other].status == "converged"]
        best = min(map(self._objective, finished), default=math.inf)

        joined = [other for other in others if self._is_at(planned.centre, other)]
        joined = [other for other in joined if self.descents[other].status in ("running", "converged")]
        if joined:
            self.descents[index] = replace(descent, status="joined", joined=joined[0])
        elif objective - 2 * gain_over(descent, landscape.size + 1) > best + _MARGIN * landscape.size:
            self.descents[index] = replace(descent, status="abandoned")
        elif planned.has_converged:
            wide = bool(np.prod(planned.posterior_sds) > _WIDE)
            self.descents[index] = replace(descent, status="converged", wide=wide, loose=planned.is_loose)
        else:
            self._rounds[index] = planned

    def _is_at(self, point: int, other: int) -> bool:
        landscape = self._landscape
        theirs = self._point(other)
        if theirs is None or not landscape.alike(point)[theirs]:
            return False
        return bool(np.linalg.norm(landscape.positions[point] - landscape.positions[theirs]) < _SAME_MODE)

    def _has_good_fit(self, leader: int) -> bool:
        point = self._point(leader)
        return point is not None and self._landscape.deviance.is_good_fit(self._landscape.residuals[point])

    def _rivals_wanted(self) -> int:
        """How many more descents must end before the search does, counting any that are running."""
        leader = self._leader()
        if leader is None or self.descents[leader].status == "running":
            return 1 + _RIVALS_OF_A_GOOD_FIT
        ended = [descent for descent in self.descents if descent.status != "running"]
        if not self._has_good_fit(leader):
            return _RIVALS_OF_A_POOR_FIT - sum(descent.joined == leader for descent in ended)
        if self.descents[leader].wide or self._spent >= _SHARE_FOR_RIVALS * self._budget:
            return 0
        # A second mode with a weight of its own suggests a third, so it does not count. On a ridge as long as the
        # prior is wide, every descent ends somewhere new, and the emulator is the better way to follow it.
        level = self._objective(leader) + _MARGIN * self._landscape.size
        fruitless = [
            descent.status != "converged" or self._objective(index) > level or (descent.loose and index != leader)
            for index, descent in enumerate(self.descents)
            if descent.status != "running" and descent.centre is not None
        ]
        return _RIVALS_OF_A_GOOD_FIT - sum(map(bool, fruitless))

    @property
    def is_over(self) -> bool:
        """Whether it has nothing more to ask for. A larger budget can take it up again."""
        return self._spent >= _MOST_SHARE * self._budget or self._rivals_wanted() <= 0

    @property
    def is_doubtful(self) -> bool:
        """Whether its best fit is a bad one that no other descent has reached, so a better one may exist."""
        leader = self._leader()
        point = None if leader is None else self._point(leader)
        if leader is None or point is None:
            return False
        confirmed = any(descent.joined == leader for descent in self.descents)
        best = self._landscape.best
        return not confirmed and self._landscape.deviance.is_bad_fit(self._landscape.residuals[best])

    def surround(self) -> tuple[list[Descent], pd.DataFrame]:
        """Once it is over: runs around each mode that has weight, until there are enough for a local emulator."""
        landscape = self._landscape
        descents = list(self.descents)
        leader = self._leader()
        affordable = int(_SHARE_FOR_SURROUNDING * self._budget) // len(landscape.deviance.x)
        trials: list[Trial] = []
        if leader is None or any(descent.surrounded for descent in descents):
            return descents, pd.DataFrame()
        level = self._objective(leader) + _MARGIN * landscape.size
        random = np.random.default_rng(randomness.derive_seed(landscape.study.settings.sampler.seed, "surround"))
        for index in sorted(range(len(descents)), key=self._objective):
            descent = descents[index]
            if self._objective(index) > level or descent.status == "joined":
                continue
            planned = Round(descent, landscape)
            nearby = np.linalg.norm(landscape.positions - landscape.positions[planned.centre], axis=1) < FIRST_RADIUS
            fitting = landscape.objective < self._objective(index) + allowance(landscape.size)
            lacking = 2 * (landscape.size + 1) - int((nearby & fitting).sum())
            if not descent.wide:
                trials += planned.surround(min(lacking, affordable - len(trials)), random)
            descents[index] = replace(descent, surrounded=True)
        return descents, landscape.runs([trial.values for trial in trials]) if trials else pd.DataFrame()

    def propose(self, workers: int) -> tuple[list[Descent], pd.DataFrame]:
        """The descents with their next trials, and the runs that make those. There may be none, if some are out."""
        landscape = self._landscape
        settings = len(landscape.deviance.x)
        width = max(_FEWEST_TRIALS, math.ceil(min(workers, self._budget / _FEWEST_WAVES) / settings))
        wanted = min(self._rivals_wanted(), max(1, width // _TRIALS_PER_DESCENT))
        descents = list(self.descents)
        rounds = dict(self._rounds)
        scouting = []
        for _ in range(wanted - sum(descent.status == "running" for descent in descents)):
            start = self._start(descents)
            if start is None:
                scouting.append(len(descents))
                descents.append(Descent(None, FIRST_RADIUS))
                continue
            values = landscape.to_values(landscape.theta[start])
            descents.append(Descent(values, FIRST_RADIUS, history=[float(landscape.objective[start])], start=values))
            rounds[len(descents) - 1] = Round(descents[-1], landscape)

        moving = sorted(rounds, key=lambda index: landscape.objective[rounds[index].centre]) + scouting
        counts = [max(_FEWEST_TRIALS, len(part)) for part in np.array_split(range(width), max(len(moving), 1))]
        trials: list[Trial] = []
        for index, count in zip(moving, counts, strict=False):
            if index in rounds:
                descents[index] = rounds[index].propose(count)
            else:
                scouts = self._scouts(max(count, _SCOUTS if index else landscape.size + 1), trials)
                descents[index] = replace(descents[index], trials=scouts)
            trials += descents[index].trials
        return descents, landscape.runs([trial.values for trial in trials]) if trials else pd.DataFrame()

    def _start(self, descents: list[Descent]) -> int | None:
        """The best point that is no earlier start, and is well away from them all; or None, to send scouts.

        Once a descent has ended, the best points are those on its way. Runs that fit poorly in the same manner also
        tend to rank together, and lead to the same wrong mode. So later descents start from new points.
        """
        if any(descent.status != "running" or descent.trials or len(descent.history) > 1 for descent in descents):
            return None
        landscape = self._landscape
        taken = [landscape.find(descent.start) for descent in descents if descent.start is not None]
        for point in np.argsort(landscape.objective, kind="stable").tolist():
            apart = all(np.linalg.norm(landscape.positions[point] - landscape.positions[own]) > 1 for own in taken)
            if apart and np.isfinite(landscape.objective[point]):
                return int(point)
        return None

    def _scouts(self, count: int, asked: list[Trial]) -> list[Trial]:
        """Points that go on filling the priors."""
        landscape = self._landscape
        study = landscape.study
        taken = design.run_points(study)
        if asked:
            taken = np.vstack([taken, design.to_points(study, landscape.runs([trial.values for trial in asked]))])
        points = design.space_filling(study, count, taken)
        return [Trial(landscape.to_values(theta), FIRST_RADIUS, None) for theta in points[:, study.run_x.shape[1] :]]
