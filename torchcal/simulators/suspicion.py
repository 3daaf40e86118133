"""Telling a wrong set-up from runs that fail.

A run that lacks an output may have gone wrong, and is then a failure to learn from. If no run has succeeded and they
all lack the same thing, it is the set-up. Were half of all runs to fail in just that way, eight in a row would happen
once in 256 campaigns, and three are enough where the symptom is a misspelt name or a missing import.
"""

import math
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from torchcal.errors import InputError
from torchcal.simulators.ledger import Run
from torchcal.simulators.verdict import TIMEOUT, RunVerdict, describe
from torchcal.wording import count

_ENOUGH_IF_BLATANT = 3


@dataclass(frozen=True)
class Patience:
    """How many runs with one symptom show a wrong set-up: in general, and if they are all that was asked for."""

    runs: int = 8
    if_all: int = 3


class SetupError(InputError):
    """The simulator cannot work as it is set up."""

    def __init__(self, verdict: RunVerdict, run: int, folder: Path, alike: int = 1) -> None:
        runs = f"Run {run}" if alike == 1 else f"No run has succeeded, and {count(alike, 'run')} ended like run {run}"
        advice = f"{verdict.advice} " * bool(verdict.advice)
        doubt = " If these were real failures, a campaign then goes on with other runs." * (
            alike > 1 and not verdict.blatant
        )
        super().__init__(
            f"The simulator's set-up seems wrong. {runs}: {verdict.reason}\n{describe(folder)}\n"
            f"{advice}Correct it and give the same command again.{doubt} `torchcal simulate STUDY` tries a single run."
        )


class Suspicion:
    """The failures of this session that have a symptom, for as long as no run has succeeded in it.

    Args:
        proven: Whether earlier sessions had successes. Then only a blatant symptom counts, such as a missing library.
    """

    def __init__(self, proven: bool, patience: Patience) -> None:
        self._proven = proven
        self._patience = patience
        self.cleared = False
        self._suspects: dict[int, RunVerdict] = {}
        self._failures = 0

    def see(self, run: Run, verdict: RunVerdict) -> None:
        self.cleared |= verdict.status == "ok"
        self._failures += verdict.status == "failed"
        if verdict.status == "failed" and verdict.symptom and (verdict.blatant or not self._proven):
            self._suspects[run.number] = verdict

    def culprits(self, before: float = math.inf, at_rest: bool = False) -> dict[int, RunVerdict]:
        """The runs that show the set-up to be wrong, if any do.

        Args:
            before: Only runs with lower numbers may testify. Failures are often quicker than successes, so those
                that have overtaken a run that is still out are no fair sample.
            at_rest: Every run that was asked for has ended. Then fewer are enough, if all had the same symptom.
        """
        suspects = {number: verdict for number, verdict in self._suspects.items() if number < before}
        if self.cleared or not suspects:
            return {}
        symptom = Counter(verdict.symptom for verdict in suspects.values()).most_common(1)[0][0]
        alike = {number: verdict for number, verdict in self._suspects.items() if verdict.symptom == symptom}
        fair = [verdict for number, verdict in alike.items() if number < before]
        blatant = sum(verdict.blatant for verdict in fair)
        unanimous = at_rest and len(fair) == self._failures and symptom != TIMEOUT
        unanimous = unanimous and (blatant > 0 or len(fair) >= self._patience.if_all)
        return alike if len(fair) >= self._patience.runs or blatant >= _ENOUGH_IF_BLATANT or unanimous else {}
