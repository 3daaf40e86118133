"""What a result keeps of the campaign that made its runs. Field names are stored."""

from dataclasses import dataclass
from typing import Any

from torchcal.planning.records import Progress, Verification, Wave
from torchcal.simulators.ledger import Run

PURPOSES = {
    "design": "to fill the priors",
    "search": "to find the best fit",
    "refine": "to learn the most",
    "verify": "from the posterior, as a test",
}


@dataclass(frozen=True)
class CampaignSummary:
    """summary.json's `campaign`. docs/results.md describes each field."""

    runs: int
    waves: int
    stopped: str
    verification: Verification | None
    max_runs: int
    failed: int
    lost: int
    retries: int
    earlier_runs: int
    changes: list[str]


@dataclass(frozen=True)
class Campaign:
    """
    Attributes:
        basis: A digest of the study and the runs, which tells whether the result is still theirs.
        final: The planner's view of the posterior after the last run.
        runs: Without their outputs.
        table: The columns of runs.csv.
    """

    basis: str
    summary: CampaignSummary
    waves: list[Wave]
    final: Progress | None
    runs: list[Run]
    table: dict[str, list[Any]]

    def stages(self) -> list[Progress]:
        """The posterior as it was known before each wave, and at the end."""
        known = [*(wave.before for wave in self.waves), self.final]
        return list({progress.runs: progress for progress in known if progress is not None}.values())


def describe(summary: CampaignSummary) -> str:
    """How the campaign ended, in a sentence or two."""
    spent = f"{summary.runs:,} of {summary.max_runs:,} runs in {summary.waves} wave{'s' * (summary.waves != 1)}"
    spent += f", of which {summary.failed:,} failed"
    if summary.stopped == "settled":
        return f"The campaign settled after {spent}."
    return (
        f"The campaign spent its budget before it settled: {spent}. To go on, give the same command with a larger "
        "campaign.max_runs."
    )
