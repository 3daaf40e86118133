"""The order of the checks, and which fault accounts for which, so that one fault raises one flag."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from torchcal.checks.check import Check

ORDER = ("converged", "runs", "design", "outliers", "emulator", "failures", "fit", "bounds", "identified")
_ALWAYS = {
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
    """`links` are further pairs of a cause and its consequence, which hold in this study."""
    every = [*((cause, effect) for cause, effects in _ALWAYS.items() for effect in effects), *links]
    failed = {name for name, check in checks.items() if not check.ok}
    causes = {effect: cause for cause, effect in reversed(every) if {cause, effect} <= failed}
    rulings = {}
    for name in (name for name in ORDER if name in checks):
        root, message = name, checks[name].message
        while root in causes:
            root = causes[root]
        if root == name:
            rulings[name] = Ruling(checks[name].ok, message, judged=checks[name].judged)
        else:
            rulings[name] = Ruling(True, f"Not judged until `{root}` is mended, which can cause this. {message}", root)
    return rulings
