"""The planner: it is asked for runs, is told their results, and knows when to stop."""

from typing import Any, Literal

import numpy as np
import pandas as pd
import torch

from torchcal import host
from torchcal.planning import design, matching, waves
from torchcal.planning.belief import Belief
from torchcal.planning.chances import with_usable_classifier
from torchcal.planning.doubt import Doubt, measure_doubt
from torchcal.planning.records import Asked, Forecast, Interval, PlannerState, Progress, Purpose, Verification, Wave
from torchcal.planning.verification import MOST_SURPRISE, Outcome, judge
from torchcal.study import Study
from torchcal.study.columns import decode
from torchcal.study.schema.simulator import RUNS_PER_PARAMETER

SETTLED = 0.1  # the most doubt, in posterior sds, at which an answer is put to the test


class WavePlanner:
    """Chooses runs in waves: first to fill the priors, then to sharpen the posterior, and last to verify it.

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
        budget, size = (
            study.campaign.max_runs if max_runs is None else max_runs,
            study.campaign.batch if batch is None else batch,
        )
        columns = len(matching.varied(study))
        self._schedule = waves.Schedule(
            RUNS_PER_PARAMETER * (columns - len(study.inputs))
            if budget == "auto"
            else design.require_count(budget, "max_runs"),
            columns,
            None if size == "auto" else design.require_count(size, "batch"),
        )
        self._study, self._spent = study, 0
        self._waves, self._asked = (list(state.waves), list(state.asked)) if state else ([], [])
        self._answers: dict[int, matching.Told] = {}
        self._belief: Belief | None = None
        self._doubt: Doubt | None = None

    @property
    def study(self) -> Study:
        """The study with every run so far."""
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
        return tuple(self._waves)

    @property
    def state(self) -> PlannerState:
        """What it knows beside the runs."""
        return PlannerState(list(self._waves), list(self._asked))

    @property
    def verification(self) -> Verification | None:
        """The verdict on the latest wave that was drawn from the posterior, and is complete."""
        waiting = {self._asked[i].wave for i in self._open()}
        for wave in reversed(self._waves):
            if wave.purpose == "verify" and wave.number not in waiting and (pairs := self._tested(wave.number)):
                return judge(wave.number, [pair[0] for pair in pairs], [pair[1] for pair in pairs])
        return None

    @property
    def settled(self) -> bool:
        """Whether the last wave verified the predictions, and more runs would now hardly move the posterior."""
        verdict = self.verification
        if verdict is None or not verdict.ok or verdict.wave != self._waves[-1].number:
            return False
        return verdict.runs >= min(2, self._schedule.verifying) and self._is_sure()

    @property
    def stopped(self) -> Literal["settled", "budget"] | None:
        return "settled" if self.settled else "budget" if self._spent >= self._schedule.budget else None

    def wave_size(self, at_least: int = 1) -> int:
        """How many runs to ask for now, given `at_least` workers. 0 if it has stopped, or must hear of pending runs."""
        schedule, left, runs = self._schedule, self._left(), len(self._study.success) + len(self._open())
        if left <= 0 or self._must_wait() or self.settled:
            return 0
        purpose = self._purpose()
        if purpose == "verify":
            return min(left, schedule.verifying)
        size = schedule.regular(runs)
        if schedule.batch is None:
            size = max(schedule.first - runs if runs < schedule.first else size, 2, min(at_least, schedule.budget // 4))
        room = left - schedule.verifying if left > schedule.verifying else left
        return room if room < size or (schedule.batch is None and room < 1.5 * size) else size

    @torch.no_grad()
    def ask(self, n: int | None = None) -> pd.DataFrame:
        """The next `n` runs, or `wave_size()`: a column for each input and parameter. They are pending until told."""
        count = self.wave_size() if n is None else design.require_count(n)
        if count == 0:
            return self.pending[:0]
        purpose, pending = self._purpose(), self._points(self._open())
        forecasts: list[Forecast] = []
        if purpose == "design":
            before, points = None, waves.designing(self.study, count, pending)
        else:
            belief = self._believed(2 * count)
            before = self.progress()
            if purpose == "verify":
                points, forecasts = waves.verifying(belief, count, pending)
            else:
                points = waves.refining(belief, self._doubted(), count, pending)
        table, number = design.to_table(self._study, points), len(self._waves) + 1
        self._waves.append(Wave(number, purpose, count, before))
        for i, row in enumerate(table.to_dict("records")):
            self._asked.append(
                Asked(number, {str(k): v for k, v in row.items()}, forecasts[i] if i < len(forecasts) else None)
            )
        return table

    def tell(self, table: Any) -> None:
        """Add finished runs, asked for or not: their inputs, parameters and outputs, in any order.

        A run has failed if its outputs are missing, or if a column `status` says "failed". One whose status is "lost"
        only stops being pending.
        """
        study, told = self._study.with_runs(table), matching.read_told(self._study, table)
        waiting = self._open()
        for i, j in matching.match(self._study, told, [self._asked[k].values for k in waiting]):
            self._answers[waiting[j]] = told[i]
        self._study, self._spent, self._doubt = study, self._spent + sum(not run.lost for run in told), None
        if not all(run.lost for run in told):
            self._belief = None

    def progress(self) -> Progress | None:
        """The planner's own quick posterior given every run so far, or None if too few have succeeded."""
        if not waves.has_posterior(self._study):
            return None
        intervals = {
            str(name): Interval(float(own.mean()), float(own.std()), *own.quantile([0.05, 0.5, 0.95]).tolist())
            for name, own in self.quick_draws().select_dtypes("number").items()
        }
        success, p_failure = self._study.success, 1 - float(self._believed().draws.chance.mean())
        return Progress(len(success), int((~success).sum()), intervals, self._doubted().total, p_failure)

    def quick_draws(self) -> pd.DataFrame:
        """A few hundred draws of the free parameters from that posterior. They are no substitute for a result."""
        belief = self._believed()
        values = decode(self._study.parameters, host.to_numpy(belief.draws.theta))
        return pd.DataFrame({name: values[name] for name in belief.model.theta_space.names})

    def require_result(self) -> None:
        """Refuse, with the reason, if the runs so far cannot be calibrated."""
        self.study.require_calibration()

    def _open(self) -> list[int]:
        return [i for i in range(len(self._asked)) if i not in self._answers]

    def _left(self) -> int:
        return self._schedule.budget - self._spent - len(self._open())

    def _points(self, asked: list[int]) -> np.ndarray:
        return design.to_points(self._study, pd.DataFrame([self._asked[i].values for i in asked]))

    def _must_wait(self) -> bool:
        """For a verification's verdict, or for half of the last wave. A design in batches waits for nothing."""
        waiting = sum(self._asked[i].wave == len(self._waves) for i in self._open())
        if not waiting or len(self._study.success) + len(self._open()) < self._schedule.first:
            return False
        return self._waves[-1].purpose == "verify" or 2 * waiting > self._waves[-1].size

    def _purpose(self) -> Purpose:
        runs = len(self._study.success) + len(self._open())
        if runs < self._schedule.first or not waves.has_posterior(self._study):
            return "design"
        if 0 < self._left() <= self._schedule.verifying:
            return "verify"
        # A verification that did not settle the matter is not simply repeated until one does.
        again = bool(self._waves) and self._waves[-1].purpose == "verify" and not self.settled
        return "verify" if not again and self._is_sure() else "refine"

    def _is_sure(self) -> bool:
        enough = len(self._study.success) >= 5 * (self._schedule.columns + 1) and waves.has_posterior(self._study)
        return enough and self._doubted().total <= SETTLED

    def _believed(self, fewest: int = 0) -> Belief:
        if self._belief is None or self._belief.count < fewest:
            self._belief, self._doubt = Belief(self.study, self._study.settings.sampler.seed, fewest), None
        return self._belief

    def _doubted(self) -> Doubt:
        if self._doubt is None:
            verdict = self.verification
            inflation = 1.0 if verdict is None else min(max(verdict.surprise, 1.0), MOST_SURPRISE)
            self._doubt = measure_doubt(self._believed(), inflation)
        return self._doubt

    def _tested(self, wave: int) -> list[tuple[Forecast, Outcome]]:
        """The forecast and the outcome of each of a wave's runs that was made."""
        study = self._study
        pairs: list[tuple[Forecast, Outcome]] = []
        runs, names = np.hstack([study.run_x, study.run_t]), [output.name for output in study.outputs]
        for i, told in self._answers.items():
            asked = self._asked[i]
            if asked.wave == wave and asked.forecast is not None and not told.lost:
                point = design.to_points(study, pd.DataFrame([asked.values | told.values]))
                run = len(runs) - 1 - int(np.square(runs - point).sum(1)[::-1].argmin())
                outputs = dict(zip(names, study.run_y[run].tolist(), strict=True))
                pairs.append((asked.forecast, outputs if study.success[run] else None))
        return pairs
