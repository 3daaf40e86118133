"""The loop of a campaign: the planner asks for a wave, the dispatcher makes it, and the planner is told.

A wave is usually planned once the last one has ended, since it then knows the most. But when a worker has been idle
for a while, the next wave is planned around the runs that are still out.
"""

import statistics
import time
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from torchcal import records
from torchcal.jobs.campaign.fingerprint import digest
from torchcal.jobs.campaign.watch import Watch
from torchcal.planning.records import PlannerState, Progress, Wave
from torchcal.report.wave_logs import WaveLogs
from torchcal.results.campaign import PURPOSES, Campaign, CampaignSummary
from torchcal.simulators.dispatch import Dispatcher, Load
from torchcal.simulators.ledger import Ledger, Run
from torchcal.simulators.outputs.expected import Outputs
from torchcal.simulators.simulator import Simulator
from torchcal.simulators.table import runs_frame, with_partial_failed
from torchcal.study import Study
from torchcal.wording import count

if TYPE_CHECKING:
    from torchcal.planning.planner import WavePlanner

# How long a worker may be idle before a wave is planned around the runs that are still out: see `_patience`.
_LEAST_PATIENCE = 1.0  # seconds
_SHORT_WAIT = 10.0  # seconds


@dataclass(frozen=True)
class _Plan:
    """Stored with each wave.

    Attributes:
        question: a digest of the simulator, the priors and the measurements.
        state: the planner's, which holds only while that digest is the same.
    """

    wave: Wave
    question: str
    state: Any


def new_planner(study: Study, max_runs: int, state: Any) -> "WavePlanner":
    """A planner that takes up this stored state, if there is one."""
    from torchcal.planning.planner import WavePlanner

    return WavePlanner(study, max_runs, study.campaign.batch, records.from_tree(PlannerState, state or {}))


class WaveLoop:
    """The planner, kept in step with a ledger."""

    def __init__(self, study: Study, simulator: Simulator, ledger: Ledger, watch: Watch, logs: WaveLogs | None) -> None:
        assert ledger.header is not None
        self._study = study
        self._simulator = simulator
        self._ledger = ledger
        self._watch = watch
        self._logs = logs
        self._question = digest(ledger.header.fingerprint.meaning)
        self._told: dict[int, str] = {}  # the status with which the planner heard of each run, by its number
        self._knows_pending = True  # whether the planner knows of every run that is out
        self._planning_seconds = 0.0
        self.planner = self._new_planner()

    def run(self, dispatcher: Dispatcher) -> None:
        """Plan and make waves until the planner stops, and no run is out."""
        while True:
            load = dispatcher.wait(self._is_due)
            start = time.monotonic()
            all_ended = self._tell()
            if all_ended:
                self._knows_pending = True
            size = self.planner.wave_size(load.width)
            if size:
                self._ask(size)
                self._planning_seconds = time.monotonic() - start
            elif all_ended:
                return

    def _is_due(self, load: Load) -> bool:
        """Whether to plan a wave: no run is out, or a worker has long been idle and the planner has news to hear."""
        if load.running + load.queued == 0:
            return True
        if load.idle_since is None or load.ended == len(self._told) or not self._knows_pending:
            return False
        return time.monotonic() - load.idle_since > self._patience()

    def _patience(self) -> float:
        """In seconds. Waiting is cheap beside planning, or for a short while, or beside the runs themselves."""
        durations = [run.seconds for run in self._ledger.ended() if run.seconds is not None]
        usual = statistics.median(durations) if durations else 0.0
        return max(_LEAST_PATIENCE, self._planning_seconds, min(2 * usual, _SHORT_WAIT), usual / 4)

    def _plans(self) -> list[_Plan]:
        return [records.from_tree(_Plan, plan) for plan in self._ledger.plans]

    def _new_planner(self) -> "WavePlanner":
        """One that has heard of no run, with the stored state if that still holds."""
        last = self._plans()[-1] if self._ledger.plans else None
        state = last.state if last and last.question == self._question else None
        self._told = {}
        self._knows_pending = state is not None or not self._ledger.waiting()
        return new_planner(self._study, self._watch.goal, state)

    def _ended(self) -> list[Run]:
        return with_partial_failed(self._ledger.ended(), self._simulator.expected)

    def _tell(self) -> bool:
        """Tell the planner of the runs that have ended. Returns whether that is all of them."""
        ended = self._ended()
        if any(self._told.get(run.number, run.status) != run.status for run in ended):
            self.planner = self._new_planner()  # later runs have shown an earlier one to be partial
        news = [run for run in ended if run.number not in self._told]
        if news:
            self.planner.tell(runs_frame(news, self._simulator.expected))
            self._told |= {run.number: run.status for run in news}
        return len(self._told) == len(self._ledger.runs)

    def _ask(self, size: int) -> None:
        """Plan a wave, and add it to the ledger, from which the dispatcher takes it."""
        table = self.planner.ask(size)
        rows = [self._simulator.given(row) for row in table.to_dict("records")]
        wave = replace(self.planner.waves[-1], number=self._ledger.waves + 1)
        self._ledger.add_wave(rows, records.to_tree(_Plan(wave, self._question, records.to_tree(self.planner.state))))
        if wave.before is not None:
            self._watch.say(f"  {_outlook(wave.before)}")
        self._watch.begin(f"Wave {wave.number}: {count(size, 'run')} {PURPOSES.get(wave.purpose, '')}".strip())
        if self._logs is not None:
            self._logs.update([plan.wave.before for plan in self._plans()], self._ended())

    def account(self, basis: str) -> Campaign:
        """What the result keeps of the campaign. `basis` is a digest of the runs and settings that it rests on."""
        assert self._ledger.header is not None
        runs = self._ended()
        summary = CampaignSummary(
            runs=sum(run.status != "lost" for run in runs),
            waves=self._ledger.waves,
            stopped=self.planner.stopped or "budget",
            verification=self.planner.verification,
            max_runs=self._watch.goal,
            failed=sum(run.status == "failed" for run in runs),
            lost=sum(run.status == "lost" for run in runs),
            retries=sum(_retries(run) for run in runs),
            earlier_runs=len(self._study.success),
            changes=self._ledger.header.changes,
        )
        table = runs_frame(runs, self._simulator.expected).to_dict("list")
        bare = [replace(run, outputs=Outputs()) for run in runs]
        return Campaign(basis, summary, [plan.wave for plan in self._plans()], self.planner.progress(), bare, table)


def _retries(run: Run) -> int:
    """Each loss was followed by another try, except the last of a run that stayed lost."""
    if run.losses and run.status == "lost":
        return len(run.losses) - 1
    return len(run.losses)


def _outlook(progress: Progress) -> str:
    return (
        f"After {count(progress.runs, 'run')} ({progress.failed:,} failed), more runs could move the posterior by "
        f"{progress.doubt:.2g} sd."
    )
