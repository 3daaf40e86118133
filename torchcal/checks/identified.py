"""The check `identified`: the discrepancy does not absorb what a parameter does to the outputs."""

from dataclasses import dataclass

import numpy as np

from torchcal.analysis.residuals import Residuals
from torchcal.checks.check import Check
from torchcal.wording import listing, quote

AT_PRIOR = 0.75  # a posterior sd of this share of the prior's has learnt nothing
RESOLVED = 0.5  # and this share is what the measurements would reach with no discrepancy
_TRADED = 0.65  # two parameters of which only the sum is known keep 0.71
_PLACES = 6


@dataclass(frozen=True)
class Unlearnt:
    """The parameters that stay at their priors, by cause. `absorbed` has their sds with and without a discrepancy."""

    absorbed: dict[str, tuple[float, float]]
    without_effect: list[str]
    trading_off: list[str]

    @property
    def notes(self) -> list[str]:
        causes = {
            "has too little effect on what was measured": self.without_effect,
            "trades off against other parameters or the discrepancy": self.trading_off,
        }
        return [
            f"The measurements say little about {listing(map(quote, names), 8)}: {'each' if names[1:] else 'it'} "
            f"{cause}."
            for cause, names in causes.items()
            if names
        ]


def find_unlearnt(residuals: Residuals, ranges: bool = False) -> Unlearnt:
    """Compare the information about theta with and without the discrepancy, averaged over some posterior draws.

    Args:
        ranges: whether there are target ranges too, which may narrow what the measurements do not.
    """
    spread, places = residuals.prior.std(0), residuals.theta[:: max(1, len(residuals.theta) // _PLACES)]
    slopes, alone, together = [residuals.slopes(theta) * spread for theta in places], [], []
    for whiten in (residuals.whitening(), residuals.whitening(discrepancy=False)):
        precision = np.eye(len(spread)) + np.mean([(white := whiten(each)).T @ white for each in slopes], 0)
        alone.append(precision.diagonal() ** -0.5)
        together.append(np.linalg.inv(precision).diagonal() ** 0.5)
    absorbed = {}
    without_effect: list[str] = []
    trading_off: list[str] = []
    for k, name in enumerate(residuals.names):
        share = residuals.theta[:, k].std() / spread[k]
        hidden = [without[k] for actual, without in (together, alone) if actual[k] > AT_PRIOR and without[k] < RESOLVED]
        if hidden and share > RESOLVED:
            absorbed[name] = (float(share), float(hidden[0]))
        elif together[0][k] > _TRADED and share > (AT_PRIOR if ranges else RESOLVED):
            (without_effect if alone[1][k] > AT_PRIOR else trading_off).append(name)
    return Unlearnt(absorbed, without_effect, trading_off)


def check_identified(found: Unlearnt) -> Check:
    if not found.absorbed:
        return Check(True, " ".join(found.notes) or "The measurements narrow every parameter.")
    name, (share, without) = min(found.absorbed.items(), key=lambda item: item[1][1])
    others = [quote(other) for other in found.absorbed if other != name]
    return Check(
        False,
        f"The discrepancy absorbs {quote(name)}{f', as well as {listing(others)}' * bool(others)}. The runs show that "
        f"it moves the outputs, yet its sd is still {share:.0%} of the prior's; with no discrepancy it would be "
        f"{without:.0%} (the limit is {RESOLVED:.0%}). Say how wrong the simulator can be: set discrepancy.mean = "
        '"zero" with a prior on discrepancy.sd under [hyperparameters], or discrepancy.enabled = false if it has no '
        "bias.",
    )
