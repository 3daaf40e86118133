"""The search as the planner uses it: its state between waves, and the runs of its next one."""

from dataclasses import dataclass, replace

from torchcal import host
from torchcal.planning.matching import Values
from torchcal.planning.records import SearchState
from torchcal.planning.search.multistart import Search, needs_search
from torchcal.study import Study

# A descent can end in the very act of proposing, if it is hemmed in. Another then starts, and so on.
_MOST_ATTEMPTS = 5


@dataclass(frozen=True)
class _Plan:
    """The state once the next runs are in its queue, for so many workers."""

    state: SearchState
    workers: int
    is_waiting: bool = False


class SearchWaves:
    """Planning changes nothing until `commit`, so that a planner can be asked about a wave and not make it."""

    def __init__(self, state: SearchState, budget: int) -> None:
        self.state = state
        self._budget = budget
        self._plan: _Plan | None = None

    @property
    def is_waiting(self) -> bool:
        """Whether the last plan has no runs only because its descents must hear of pending ones."""
        return self._plan is not None and self._plan.is_waiting

    def workers_for(self, count: int) -> int:
        """Those to plan a wave of `count` runs for: the last plan's, if that has enough runs."""
        if self._plan is not None and len(self._plan.state.queue) >= count:
            return self._plan.workers
        return count

    def runs(self, study: Study, spent: int, pending: bool, workers: int) -> list[Values]:
        """Those of its next wave, in native units. The arguments are as for `Search`."""
        if self._plan is None or (self._plan.workers != workers and self._plan.state.queue):
            with host.one_thread():
                self._plan = self._make_plan(study, spent, pending, workers)
        return self._plan.state.queue

    def _make_plan(self, study: Study, spent: int, pending: bool, workers: int) -> _Plan:
        state = self.state
        if state.needed is None:
            state = replace(state, needed=needs_search(study, self._budget))
        if not state.needed or state.queue:
            return _Plan(state, workers)
        descents = state.descents
        for _ in range(_MOST_ATTEMPTS):
            search = Search(study, descents, spent, self._budget, pending)
            descents, table = search.surround() if search.is_over else search.propose(workers)
            queue = [{str(name): value for name, value in row.items()} for row in table.to_dict("records")]
            is_waiting = not queue and not search.is_over and any(descent.trials for descent in descents)
            if queue or is_waiting or search.is_over:
                return _Plan(replace(state, descents=descents, queue=queue), workers, is_waiting)
        return _Plan(replace(state, descents=descents), workers)

    def is_doubtful(self, study: Study, spent: int) -> bool:
        """See `Search.is_doubtful`."""
        if not self.state.descents or not study.has_runs:
            return False
        with host.one_thread():
            return Search(study, self.state.descents, spent, self._budget, pending=False).is_doubtful

    def take(self, count: int) -> list[Values]:
        """Up to `count` of the planned runs. The rest stay for the next wave."""
        assert self._plan is not None
        queue = self._plan.state.queue
        self._plan = replace(self._plan, state=replace(self._plan.state, queue=queue[count:]))
        return queue[:count]

    def commit(self) -> None:
        """A wave has been asked for, so the plan stands."""
        if self._plan is not None:
            self.state = self._plan.state
        self.forget()

    def forget(self) -> None:
        """Drop the plan, since there is news."""
        self._plan = None
