"""The planner: it is asked for runs, is told their results, and knows when to stop."""

import copy
from itertools import zip_longest
from typing import Any, Literal

import numpy as np
import pandas as pd
import torch

from torchcal import host
from torchcal.emulator import contest
from torchcal.planning import design, matching, waves
from torchcal.planning.particles import ParticlePosterior
from torchcal.planning.records import (
    Asked,
    Forecast,
    MarginalSummary,
    PlannerState,
    Progress,
    Purpose,
    SearchState,
    Verification,
    Wave,
)
from torchcal.planning.search.waves import SearchWaves
from torchcal.planning.stopping import PosteriorShift, posterior_shift
from torchcal.planning.success import with_usable_classifier
from torchcal.planning.verification import RunOutputs, judge, sd_factor
from torchcal.study import Study
from torchcal.study.cautions import UNFINISHED_SEARCH
from torchcal.study.columns import decode
from torchcal.study.schema.simulator import RUNS_PER_PARAMETER

# The posterior is verified once more runs could move it by at most this many of its sds. That is the Monte Carlo error
# of a mean of 100 independent draws.
SETTLED = 0.1
# The criterion trusts the emulator's and the classifier's own uncertainty. So it counts only once there are this many
# runs for each varied column, and as many again.
_RUNS_PER_COLUMN = 5
# A verification that moves a mean by this many sds, or a width by this share, has shown the criterion to be wrong.
# Two sets of particles for one posterior differ by up to half as much.
_MOST_MOVE = 0.4
# Runs that all give the same outputs may lie on a plateau, so the design goes on for this share of the budget. After
# that, the simulator more likely ignores its parameters, and the study is refused.
_SHARE_ON_A_PLATEAU = 0.5
_MOST_STRETCH = 1.5  # the last refining wave may be this many times the usual size, so that no tiny one follows


class WavePlanner:
    """Chooses runs in waves: to fill the priors, to find the best fit, to sharpen the posterior, and to verify it.

    Args:
        study: It may have runs. They are used, and do not count against `max_runs`.
        max_runs: The new runs that the waves are sized for. By default the study's `campaign.max_runs`.
        batch: The runs in a wave. By default the study's `campaign.batch`.
        state: An earlier planner's `state`, to go on from. Tell the new one every run again.
    """

    def __init__(
        self,
        study: Study,
        max_runs: int | None = None,
        batch: int | Literal["auto"] | None = None,
        state: PlannerState | None = None,
    ) -> None:
        study.require_campaign()
        columns = len(matching.varied(study))
        budget = study.campaign.max_runs if max_runs is None else max_runs
        if budget == "auto":
            budget = RUNS_PER_PARAMETER * (columns - len(study.inputs))
        else:
            budget = design.require_count(budget, "max_runs")
        if batch is None:
            batch = study.campaign.batch
        fixed_size = None if batch == "auto" else design.require_count(batch, "batch")
        self._schedule = waves.WaveSchedule(budget, columns, fixed_size)
        # A campaign keeps the defaults that it began with.
        self._predates_search = state is not None and bool(state.waves) and state.search is None
        if self._predates_search and contest.is_open(study):
            study = study.with_settings({"emulator.name": "gp"})
        stored = state.search if state and state.search else SearchState(False if self._predates_search else None)
        self._search = SearchWaves(stored, budget)
        self._study = study
        self._spent = 0
        self._waves = list(state.waves) if state else []
        self._asked = list(state.asked) if state else []
        self._answers: dict[int, matching.Told] = {}  # by position in `_asked`
        # Both are computed when they are needed, and dropped when runs are told.
        self._cached_posterior: ParticlePosterior | None = None
        self._cached_shift: PosteriorShift | None = None

    @property
    def study(self) -> Study:
        """The study with every run so far, and a warning if the search may have missed the best fit."""
        study = self._usable_study
        if self._search_is_doubtful():
            study = copy.copy(study)
            study.warnings = [*study.warnings, UNFINISHED_SEARCH]
        return study

    @property
    def _usable_study(self) -> Study:
        return with_usable_classifier(self._study)

    @property
    def spent(self) -> int:
        """How many runs it has been told of, apart from lost ones."""
        return self._spent

    @property
    def pending(self) -> pd.DataFrame:
        """The runs that were asked for and not yet told."""
        rows = [self._asked[i].values for i in self._open()]
        return pd.DataFrame(rows, columns=design.to_table(self._study, self._points([])).columns)

    @property
    def waves(self) -> tuple[Wave, ...]:
        """Each wave that was asked for, with what was known before it."""
        return tuple(self._waves)

    @property
    def state(self) -> PlannerState:
        """What it knows beside the runs."""
        search = None if self._predates_search else self._search.state
        return PlannerState(list(self._waves), list(self._asked), search)

    @property
    def verification(self) -> Verification | None:
        """The verdict on the latest wave that was drawn from the posterior, and is complete."""
        incomplete = {self._asked[i].wave for i in self._open()}
        for wave in reversed(self._waves):
            if wave.purpose != "verify" or wave.number in incomplete:
                continue
            forecasts, outcomes = self._tested(wave.number)
            if forecasts:
                learns = self._study.settings.emulator.source != "function"
                return judge(wave.number, forecasts, outcomes, learns)
        return None

    @property
    def settled(self) -> bool:
        """Whether the last wave verified the predictions, and more runs would now hardly move the posterior."""
        verdict = self.verification
        if verdict is None or not verdict.ok or verdict.wave != self._waves[-1].number:
            return False
        enough = verdict.runs >= min(2, self._schedule.verifying)
        return enough and self._is_sure() and not self._has_moved() and not self._search_is_doubtful()

    @property
    def stopped(self) -> Literal["settled", "budget"] | None:
        """Why it asks for no more runs, or None if it does."""
        if self.settled:
            return "settled"
        return "budget" if self._spent >= self._schedule.budget else None

    def wave_size(self, at_least: int = 1) -> int:
        """How many runs to ask for now, given `at_least` workers. 0 if it has stopped, or must hear of pending runs."""
        schedule = self._schedule
        left = self._left()
        if left <= 0 or self._must_wait() or self.settled:
            return 0
        purpose = self._purpose(at_least)
        if purpose == "verify":
            return min(left, schedule.verifying)
        if purpose == "search":
            return min(len(self._search_runs(at_least)), schedule.batch or left, max(left - schedule.verifying, 1))
        runs = self._made_or_pending()
        size = schedule.regular(runs)
        room = left - schedule.verifying if left > schedule.verifying else left  # a verification is kept for the end
        if schedule.batch is not None:
            return min(size, room)
        if runs < schedule.first:
            size = schedule.first - runs
        size = max(size, 2, min(at_least, schedule.budget // 4))
        return room if room < _MOST_STRETCH * size else size

    @torch.no_grad()
    def ask(self, n: int | None = None) -> pd.DataFrame:
        """The next `n` runs, or `wave_size()`: a column for each input and parameter. They are pending until told."""
        count = self.wave_size() if n is None else design.require_count(n)
        if count == 0:
            return self.pending[:0]
        workers = self._search.workers_for(count)
        purpose = self._purpose(workers)
        pending = self._points(self._open())
        before = None
        forecasts: list[Forecast] = []
        if purpose == "design":
            points = waves.designing(self._usable_study, count, pending)
        elif purpose == "search":
            self._search_runs(workers)
            points = design.to_points(self._study, pd.DataFrame(self._search.take(count)))
            if len(points) < count:
                more = waves.designing(self._usable_study, count - len(points), np.vstack([pending, points]))
                points = np.vstack([points, more])
        else:
            posterior = self._posterior(waves.particles_for(count))
            before = self.progress()
            if purpose == "verify":
                points, forecasts = waves.verifying(posterior, count, pending)
            else:
                points = waves.refining(posterior, self._shift(), count, pending)
        table = design.to_table(self._study, points)
        self._search.commit()
        number = len(self._waves) + 1
        self._waves.append(Wave(number, purpose, count, before))
        for row, forecast in zip_longest(table.to_dict("records"), forecasts):
            self._asked.append(Asked(number, {str(name): value for name, value in row.items()}, forecast))
        return table

    def tell(self, table: Any) -> None:
        """Add finished runs, asked for or not: their inputs, parameters and outputs, in any order.

        A run has failed if its outputs are missing, or if a column `status` says "failed". One whose status is "lost"
        only stops being pending.
        """
        study = self._study.with_runs(table)
        told = matching.read_told(self._study, table)
        waiting = self._open()
        for i, j in matching.match(self._study, told, [self._asked[k].values for k in waiting]):
            self._answers[waiting[j]] = told[i]
        made = sum(not run.lost for run in told)
        self._study = study
        self._spent += made
        self._search.forget()
        self._cached_shift = None
        if made:
            self._cached_posterior = None

    def progress(self) -> Progress | None:
        """The planner's own quick posterior given every run so far, or None if too few have succeeded."""
        if not waves.has_posterior(self._study):
            return None
        summaries = {}
        for name, draws in self.quick_draws().select_dtypes("number").items():
            quantiles = draws.quantile([0.05, 0.5, 0.95]).tolist()
            summaries[str(name)] = MarginalSummary(float(draws.mean()), float(draws.std()), *quantiles)
        success = self._study.success
        p_failure = 1 - float(self._posterior().draws.p_admissible.mean())
        return Progress(len(success), int((~success).sum()), summaries, self._shift().total, p_failure)

    def quick_draws(self) -> pd.DataFrame:
        """A few hundred draws of the free parameters from that posterior. They are no substitute for a result."""
        posterior = self._posterior()
        values = decode(self._study.parameters, host.to_numpy(posterior.draws.theta))
        return pd.DataFrame({name: values[name] for name in posterior.model.theta_space.names})

    def require_result(self) -> None:
        """Refuse, with the reason, if the runs so far cannot be calibrated."""
        self._usable_study.require_calibration()

    def _search_is_doubtful(self) -> bool:
        return self._search.is_doubtful(self._study, self._spent)

    def _open(self) -> list[int]:
        """The positions in `_asked` of the pending runs."""
        return [i for i in range(len(self._asked)) if i not in self._answers]

    def _left(self) -> int:
        """How many more runs the budget allows it to ask for."""
        return self._schedule.budget - self._spent - len(self._open())

    def _made_or_pending(self) -> int:
        """The study's earlier runs count too."""
        return len(self._study.success) + len(self._open())

    def _points(self, asked: list[int]) -> np.ndarray:
        return design.to_points(self._study, pd.DataFrame([self._asked[i].values for i in asked]))

    def _must_wait(self) -> bool:
        """For a verification's verdict, or for half of the last wave. A design in batches waits for nothing."""
        waiting = sum(self._asked[i].wave == len(self._waves) for i in self._open())
        if not waiting or self._made_or_pending() < self._schedule.first:
            return False
        return self._waves[-1].purpose == "verify" or 2 * waiting > self._waves[-1].size

    def _search_runs(self, workers: int) -> list[matching.Values]:
        """The runs that the search wants next. It has none if it is over, or is waiting for pending ones."""
        workers = max(workers, self._schedule.batch or 1)
        return self._search.runs(self._study, self._spent + len(self._open()), bool(self._open()), workers)

    def _purpose(self, workers: int) -> Purpose:
        """What the next wave is for."""
        if self._made_or_pending() < self._schedule.first or not waves.has_posterior(self._study):
            return "design"
        if self._spent < _SHARE_ON_A_PLATEAU * self._schedule.budget and waves.is_flat(self._study):
            return "design"
        if 0 < self._left() <= self._schedule.verifying:
            return "verify"
        if self._search_runs(workers) or self._search.is_waiting:
            return "search"
        # A verification that did not settle the matter is not simply repeated until one does.
        if self._waves and self._waves[-1].purpose == "verify" and not self.settled:
            return "refine"
        return "verify" if self._is_sure() else "refine"

    def _is_sure(self) -> bool:
        """Whether the stopping criterion is met."""
        if len(self._study.success) < _RUNS_PER_COLUMN * (self._schedule.columns + 1):
            return False
        return waves.has_posterior(self._study) and self._shift().total <= SETTLED

    def _has_moved(self) -> bool:
        """Whether the last wave changed the posterior by more than the particles' own error."""
        before = self._waves[-1].before
        now = self.progress()
        if before is None or now is None:
            return False
        continuous = [c.name for c in self._study.parameters if c.name in now.parameters and not c.stepped]
        for old, new in ((before.parameters[name], now.parameters[name]) for name in continuous):
            narrower, wider = sorted([old.sd, new.sd])
            shorter, longer = sorted([old.q95 - old.q05, new.q95 - new.q05])
            # A few stray particles change an sd, and a small mode an interval. A real change of width changes both.
            resized = wider > (1 + _MOST_MOVE) * narrower and longer > (1 + _MOST_MOVE) * shorter
            if resized or abs(new.mean - old.mean) > _MOST_MOVE * wider:
                return True
        return False

    def _posterior(self, fewest_particles: int = 0) -> ParticlePosterior:
        if self._cached_posterior is None or self._cached_posterior.count < fewest_particles:
            self._cached_posterior = ParticlePosterior(self._study, self._study.settings.sampler.seed, fewest_particles)
            self._cached_shift = None
        return self._cached_posterior

    def _shift(self) -> PosteriorShift:
        """The stopping criterion, with the emulator's sd scaled by what the last verification showed of it."""
        if self._cached_shift is None:
            verdict = self.verification
            self._cached_shift = posterior_shift(self._posterior(), 1.0 if verdict is None else sd_factor(verdict))
        return self._cached_shift

    def _tested(self, wave: int) -> tuple[list[Forecast], list[RunOutputs]]:
        """The forecasts and the outcomes of those of a wave's runs that were made."""
        study = self._study
        runs = design.run_points(study)
        names = [output.name for output in study.outputs]
        forecasts = []
        outcomes: list[RunOutputs] = []
        for i, told in self._answers.items():
            asked = self._asked[i]
            if asked.wave != wave or asked.forecast is None or told.lost:
                continue
            point = design.to_points(study, pd.DataFrame([asked.values | told.values]))
            distances = np.square(runs - point).sum(1)
            run = np.flatnonzero(distances == distances.min())[-1]  # of repeated runs, the latest
            forecasts.append(asked.forecast)
            outcomes.append(dict(zip(names, study.run_y[run].tolist(), strict=True)) if study.success[run] else None)
        return forecasts, outcomes
