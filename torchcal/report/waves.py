"""A campaign's waves in the report's tables."""

import re

from torchcal.report.tables import Table
from torchcal.results.campaign import PURPOSES, Campaign, describe
from torchcal.wording import listing

_NUMBER = re.compile(r"(?<![\w.])(?<!status )(?<!signal )[-+]?\d*\.?\d+(?:[eE][-+]?\d+)?")


def wave_table(campaign: Campaign) -> Table:
    rows = []
    afterwards = [*(wave.before for wave in campaign.waves[1:]), campaign.final]
    for wave, after in zip(campaign.waves, afterwards, strict=False):
        runs = [run for run in campaign.runs if run.wave == wave.number]
        tallies = [f"{sum(run.status == status for run in runs):,}" for status in ("ok", "failed", "lost")]
        outlook = [f"{after.doubt:.2g} sd", f"{after.p_failure:.0%}"] if after else ["–", "–"]
        rows.append([str(wave.number), PURPOSES.get(wave.purpose, wave.purpose), *tallies, *outlook])
    summary = campaign.summary
    sentences = [describe(summary), *([summary.verification.message] if summary.verification else []), *summary.changes]
    sentences.append(
        "Doubt is how far more runs could still have moved the posterior after the wave, and the last column is the "
        "share of that posterior in which a run was expected to fail."
    )
    header = ["Wave", "Runs chosen", "Succeeded", "Failed", "Lost", "Doubt", "Expected to fail"]
    return Table(" ".join(sentences), header, rows, 20)


def reason_table(campaign: Campaign) -> Table:
    """Reasons that differ only in their numbers are one kind, shown by its first."""
    kinds: dict[tuple[str, str], list[tuple[int, str]]] = {}
    for run in campaign.runs:
        events = [("lost, and tried again", loss) for loss in run.losses[: len(run.losses) - (run.status == "lost")]]
        for outcome, reason in events + [(run.status, run.reason)] * (run.status != "ok"):
            kinds.setdefault((outcome, _NUMBER.sub("#", reason)), []).append((run.number, reason))
    ordered = sorted(kinds.items(), key=lambda kind: (kind[0][0] != "failed", -len(kind[1])))
    rows = [
        [cases[0][1], outcome, f"{len(cases):,}", listing(dict.fromkeys(number for number, _ in cases), 8)]
        for (outcome, _), cases in ordered
    ]
    caption = (
        "Why runs did not succeed. Failures teach the classifier, and lost runs count as nothing. Each run's log is "
        "in its folder under runs/."
    )
    return Table(caption, ["Reason", "Outcome", "Times", "Runs"], rows)
