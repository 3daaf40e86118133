"""The sampler of the ordinary posterior: exact sweeps, and between them the shortcuts that warm-up has shown to pay."""

import torch
from torch import Generator, Tensor

from torchcal.calibration.blocks import Block, MainBlock, WholeBlock
from torchcal.calibration.sampler import CalibrationSampler
from torchcal.calibration.weight import Gate
from torchcal.mcmc.chains import Round, combined_rates
from torchcal.mcmc.shortcut import Shortcut
from torchcal.mcmc.types import State, part, prefixed

_CYCLE = 10  # iterations, of which the first is an exact sweep
_MOST_QUANTITIES = 80
_MOST_LESSONS = 800
_TRIAL_MOVES = 18
_LEAST_ACCEPTANCE = 0.2
_AMPLE_PACE = 0.65  # reached only by jumps in a few dimensions, which cost no more than a shortcut
_LEAST_PACE = 0.5  # beside that of exact sweeps, which cost several times as much


def _without_shortcut(state: State) -> State:
    return {name: value for name, value in state.items() if name != "lessons" and not name.startswith("shortcut.")}


def _pace(trace: Tensor) -> Tensor:
    """The slowest column's mean square move in the later half of the trace. Independent draws have 1."""
    moves = trace[:, trace.shape[1] // 2 :].diff(dim=1).square().mean((0, 1))
    return (moves / (2 * trace.var((0, 1))).clamp(min=1e-300)).min()


class HastenedSampler(CalibrationSampler):
    """The first half of warm-up gathers lessons for a surrogate, and the second tries it and gathers more.

    A shortcut moves every quantity at once. The exact sweeps between them cross between modes, and get a chain out of
    any corner that the surrogate has not learnt. A state holds "lessons" for as long as shortcuts may yet pay.
    """

    def start(self, chains: int, generator: Generator) -> State:
        state, size = super().start(chains, generator), self.model.space.size
        learnable = self.parameters and size <= _MOST_QUANTITIES and self.model.smooth and not self.model.heavy
        return state | ({"lessons": state["free"].new_empty(0, 2 * size + 1)} if learnable else {})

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
        if not all("lessons" in state for state in states) or trace.shape[1] < 4:
            return [_without_shortcut(state) for state in pooled]
        pace = _pace(trace[..., self.model.theta])
        exact = states[0]["shortcut.exact_pace"] if tried else pace
        pays = pace >= _LEAST_PACE * exact if tried else len(self.blocks) > 1 or pace < _AMPLE_PACE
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
        """Also gives the points that were tried. While tuning, a shortcut that is rarely accepted is given up."""
        shortcut, whole = Shortcut(part(state, "shortcut."), generator), self._whole(state["free"])
        weight, rounds, flags, trace, visited = Gate(self.model).log_weight, [], [], [], []
        done = 0
        while done < count:
            going = "shortcut.step" in state
            rounds.append(super().run(state, 1 if going else count - done, tuning, generator))
            state, density, done = rounds[-1].state, None, done + rounds[-1].trace.shape[1]
            trace.append(rounds[-1].trace)
            visited.append(rounds[-1].trace)
            free, moves = state["free"], min(_CYCLE - 1, count - done)
            for _ in range(moves):
                free, density, moved, candidate = shortcut.move(whole, free, density, generator, weight)
                flags.append(moved.double().mean())
                trace.append(free.unsqueeze(1))
                visited.append(candidate.unsqueeze(1))
            state, done = state | {"free": free}, done + moves
            if tuning and moves:
                record = state["shortcut.record"] + torch.stack(
                    [torch.stack(flags[-moves:]).sum(), free.new_full((), moves)]
                )
                accepted, tried = record.tolist()
                hopeless = tried >= _TRIAL_MOVES and accepted < _LEAST_ACCEPTANCE * tried
                state = _without_shortcut(state) if hopeless else state | {"shortcut.record": record}
        rates = combined_rates(rounds)
        rates["count.failed_factorisations"] += int(whole.failures)
        rates |= {"acceptance/shortcut": float(torch.stack(flags).mean())} if flags else {}
        return Round(state, torch.cat(trace, 1), {}, rates), torch.cat(visited, 1)
