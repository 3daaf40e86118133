"""The sampler of the ordinary posterior: exact sweeps, and between them the shortcuts that warm-up has shown to pay."""

import math

import torch
from torch import Generator, Tensor

from torchcal.calibration.blocks import Block, MainBlock, WholeBlock
from torchcal.calibration.sampler import CalibrationSampler
from torchcal.calibration.weight import Gate
from torchcal.mcmc.chains import Round, combined_rates
from torchcal.mcmc.shortcut import Shortcut
from torchcal.mcmc.types import State, part, prefixed

_JOURNEYS, _DRAWS = 2, 8  # after each exact sweep come so many shortcuts, of so many draws
_FEW_QUANTITIES = 3  # in a cheap model, jumps alone give these independent draws
_MOST_QUANTITIES = 80
_MOST_LESSONS = 800
_TRIAL_DRAWS = 16
_LEAST_FRESH = 0.2
_LEAST_PACE = 0.5  # beside that of exact sweeps, which cost several times as much


def _without_shortcut(state: State) -> State:
    return {name: value for name, value in state.items() if name != "lessons" and not name.startswith("shortcut.")}


def _pace(trace: Tensor) -> Tensor:
    """The slowest column's mean square move in the trace's later half: in one draw, and across a whole shortcut.

    Independent draws have 1.
    """
    later = trace[:, trace.shape[1] // 2 :]
    moves = [(later[:, lag:] - later[:, :-lag]).square().mean((0, 1)) for lag in (1, _DRAWS + 1)]
    return (torch.stack(moves) / (2 * trace.var((0, 1))).clamp(min=1e-300)).amin(1)


class HastenedSampler(CalibrationSampler):
    """The first half of warm-up gathers lessons for a surrogate, and the second tries it and gathers more.

    A shortcut moves every quantity at once. The exact sweeps between them cross between modes, and get a chain out of
    any corner that the surrogate has not learnt. A state holds "lessons" for as long as shortcuts may yet pay.
    """

    def start(self, chains: int, generator: Generator) -> State:
        state, size = super().start(chains, generator), self.model.space.size
        easy = size <= _FEW_QUANTITIES and len(self.blocks) == 1 and self.effort.jumps == 1
        learnable = (
            self.parameters
            and not easy
            and size <= _MOST_QUANTITIES
            and self.model.smooth
            and not self.model.likelihood.auxiliary
        )
        return state | ({"lessons": state["free"].new_empty(0, 2 * size + 1)} if learnable else {})

    def round_length(self, state: State) -> int:
        cycle = 1 + _JOURNEYS * _DRAWS  # which costs about three exact sweeps
        return cycle * min(18, math.ceil(self.round_size / 3)) if "shortcut.step" in state else self.round_size

    def _whole(self, free: Tensor) -> Block:
        model = self.model
        return MainBlock(model, model.space.values(free[:1])) if len(self.blocks) == 1 else WholeBlock(model)

    def pool(self, states: list[State], trace: Tensor | None, generator: Generator) -> list[State]:
        tried = "shortcut.step" in states[0]
        pooled = super().pool(states, trace, generator)
        if tried:  # the trace does not show how the exact moves fare
            pooled = [new | {"main.path": old["main.path"]} for new, old in zip(pooled, states, strict=True)]
        if trace is None:
            return pooled
        if not all("lessons" in state for state in states) or trace.shape[1] < 2 * _DRAWS + 4:
            return [_without_shortcut(state) for state in pooled]
        pace = _pace(trace[..., self.model.theta])
        exact = states[0]["shortcut.exact_pace"] if tried else pace
        pays = (pace >= _LEAST_PACE * exact).all()
        boxed = self.model.space.boxed & (torch.arange(trace.shape[2], device=self.device) < self.parameters)
        lessons = torch.cat([state["lessons"][-_MOST_LESSONS // len(states) :] for state in states])
        if not pays or (learnt := Shortcut.learn(lessons, trace, boxed, generator)) is None:
            return [_without_shortcut(state) for state in pooled]
        shared = prefixed(learnt | {"exact_pace": exact, "record": exact.new_zeros(2)}, "shortcut.")
        return [state | shared for state in pooled]

    def run(self, state: State, iterations: int, tuning: bool, generator: Generator) -> Round:
        if "shortcut.step" in state:
            result, visited = self._with_shortcuts(state, iterations, tuning, generator)
        else:
            result = super().run(state, iterations, tuning, generator)
            visited = result.trace
        if not tuning or "lessons" not in result.state:
            return result
        lessons, whole = [state["lessons"]], self._whole(state["free"])
        for some in visited[:, -_MOST_LESSONS // 4 :].transpose(0, 1).flatten(0, 1).split(self.effort.batch):
            density, gradient = whole(some, True)
            lessons.append(torch.cat([some, density.unsqueeze(1), gradient], 1))
        return result._replace(state=result.state | {"lessons": torch.cat(lessons)[-_MOST_LESSONS:]})

    def _with_shortcuts(self, state: State, count: int, tuning: bool, generator: Generator) -> tuple[Round, Tensor]:
        """Also gives the points that were tried. While tuning, a shortcut that gives few new draws is given up."""
        shortcut, whole = Shortcut(part(state, "shortcut."), generator), self._whole(state["free"])
        weight, rounds, trace, visited, done = Gate(self.model).log_weight, [], [], [], 0
        record = state["shortcut.record"]  # the new draws, and all of them

        def density(free: Tensor, gradient: bool) -> tuple[Tensor, Tensor]:
            return torch.cat([whole(some, False)[0] for some in free.split(2 * self.effort.batch)]), free

        while done < count:
            rounds.append(super().run(state, 1 if "shortcut.step" in state else count - done, tuning, generator))
            state, done = rounds[-1].state, done + rounds[-1].trace.shape[1]
            trace.append(rounds[-1].trace)
            visited.append(rounds[-1].trace)
            for _ in range(_JOURNEYS):
                if draws := min(_DRAWS, count - done):
                    journey = shortcut.move(density, state["free"], draws, generator, weight)
                    state, done = state | {"free": journey.draws[:, -1].contiguous()}, done + draws
                    record = record + draws * torch.stack([journey.fresh, torch.ones_like(journey.fresh)])
                    trace.append(journey.draws)
                    visited.append(journey.visited)
            if tuning and bool((record[1] >= _TRIAL_DRAWS) & (record[0] < _LEAST_FRESH * record[1])):
                state = _without_shortcut(state)
        rates, (fresh, tried, failures) = combined_rates(rounds), [*record.tolist(), int(whole.failures)]
        rates["count.failed_factorisations"] += failures
        rates |= {"acceptance/shortcut": fresh / tried} if tried else {}
        state = state | {"shortcut.record": record} if "shortcut.step" in state else state
        return Round(state, torch.cat(trace, 1), {}, rates), torch.cat(visited, 1)
