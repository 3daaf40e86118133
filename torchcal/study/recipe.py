"""What a study keeps of its sources, so that it can be put together again with more runs."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from torchcal.study.schema.entries import OutputEntry
from torchcal.tables.raw import RawTable


@dataclass(frozen=True, eq=False)
class RunRecords:
    """One row a run, in native units.

    Attributes:
        table: The inputs, the parameters and the outputs as written, with a column for each position of a curve.
        passed: Whether each run's status lets it succeed.
        statuses: How many runs had each status word.
        lost: How many runs said nothing either way, and are not in the table.
        merged: How many were copies of others, likewise.
        far: How many lay far outside the rest, likewise. `far_findings` names them.
        reasons: Why each run failed, as text that may be empty. None if no table says.
        sources: All the tables that they came from. `table` is named after those whose rows it cites.
    """

    table: RawTable
    passed: np.ndarray
    statuses: dict[str, int] = field(default_factory=dict)
    lost: int = 0
    merged: int = 0
    far: int = 0
    sources: str = "runs"
    far_findings: list[str] = field(default_factory=list)
    reasons: np.ndarray | None = None

    def take(self, keep: np.ndarray) -> Self:
        reasons = None if self.reasons is None else self.reasons[keep]
        return replace(self, table=self.table.take(keep), passed=self.passed[keep], reasons=reasons)


@dataclass(frozen=True, eq=False)
class StudyRecipe:
    """The parts of a study that are read afresh whenever its runs change.

    Attributes:
        outputs: The entries as declared, by name or pattern.
        covariance: Of the noise: a table, or a matrix in the outputs' order.
        warnings, notes: Those that came of reading the sources, and so stay true.
    """

    runs: RunRecords
    outputs: dict[str, OutputEntry]
    max_missing: int
    field: RawTable | None
    covariance: RawTable | np.ndarray | None
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
