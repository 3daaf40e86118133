"""The verdict in words, which the terminal and the report both open with."""

from torchcal.results.outcome import Summary
from torchcal.wording import count, listing

TITLES = {
    "converged": "Have the samplers converged?",
    "runs": "Does the table of runs show its failures?",
    "design": "Do the runs cover what the answer relies on?",
    "outliers": "Do the measurements agree with each other?",
    "emulator": "Are there enough runs near the answer?",
    "failures": "Does the simulator work at the answer?",
    "fit": "Does the simulator reproduce the measurements?",
    "bounds": "Are the priors wide enough?",
    "identified": "Do the measurements pin the parameters down?",
}


def headline(summary: Summary) -> str:
    if summary.checks is None:
        state = "Converged" if summary.converged else "NOT CONVERGED"
        return f"{state}, and not checked: this result was made before torchcal had checks."
    total = count(len(summary.checks), "check")
    if summary.trustworthy and summary.unjudged:
        passed = count(len(summary.checks) - len(summary.unjudged), "check")
        unjudged = listing(summary.unjudged, 9)
        return f"Trustworthy as far as was judged: {passed} passed, and none failed. Not judged: {unjudged}."
    if summary.trustworthy:
        return f"Trustworthy: {total} passed, and none failed."
    return f"NOT TRUSTWORTHY: {len(summary.faults)} of {total} failed ({listing(summary.faults, 9)})."


def next_step(summary: Summary) -> str:
    if summary.checks is None:
        return "Run the study again to have it checked."
    if not summary.trustworthy:
        says = "checks say" if len(summary.faults) > 1 else "check says"
        return f"Do what the failed {says}, and until then do not rely on these numbers."
    if summary.parameters:
        return (
            "Use the values with their intervals. draws.csv has the posterior, for `torchcal predict` or your own code."
        )
    if summary.comparison:
        return "Name the best classifier in the study, and calibrate with `torchcal run`."
    return "`torchcal admissible` says whether new runs would succeed, and `torchcal suggest` where to learn more."
