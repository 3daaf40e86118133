"""The order of the checks, and which fault accounts for which, so that one fault raises one flag."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from torchcal.checks.check import Check

ORDER = ("converged", "runs", "design", "outliers", "emulator", "failures", "fit", "bounds", "identified")

# For each check, the others that its fault can make fail in any study.
_CONSEQUENCES = {
    "runs": ("design", "outliers", "emulator", "failures", "fit", "bounds", "identified"),
    "design": ("outliers", "emulator", "fit", "bounds", "identified"),
    "outliers": ("failures", "bounds", "identified"),
    "fit": ("identified",),
}


@dataclass(frozen=True)
class Ruling(Check):
    """A check as a result holds it. One that would fail only as another's consequence is ok, and names that other."""

    follows_from: str | None = None


def order_causes(checks: Mapping[str, Check], links: Iterable[tuple[str, str]] = ()) -> dict[str, Ruling]:
    """The checks in `ORDER`, with each failure that another explains traced back to its first cause.

    Args:
        links: further pairs of a cause and its consequence, which hold in this study.
    """
    pairs = [(cause, effect) for cause, effects in _CONSEQUENCES.items() for effect in effects]
    pairs.extend(links)
    failed = {name for name, check in checks.items() if not check.ok}
    cause_of: dict[str, str] = {}
    for cause, effect in pairs:
        if cause in failed and effect in failed:
            cause_of.setdefault(effect, cause)

    rulings = {}
    for name in ORDER:
        if name not in checks:
            continue
        check = checks[name]
        first_cause = name
        while first_cause in cause_of:
            first_cause = cause_of[first_cause]
        if first_cause == name:
            rulings[name] = Ruling(check.ok, check.message, judged=check.judged)
        else:
            message = f"Not judged until `{first_cause}` is mended, which can cause this. {check.message}"
            rulings[name] = Ruling(True, message, follows_from=first_cause)
    return rulings
