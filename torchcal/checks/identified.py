"""The check `identified`: the discrepancy does not absorb what a parameter does to the outputs.

Every sd here is that of a parameter's posterior, as a share of its prior's.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchcal.analysis.residuals import Residuals
from torchcal.analysis.whitening import Whitening
from torchcal.checks.check import Check
from torchcal.wording import listing, quote

AT_PRIOR = 0.75  # above this sd the measurements give less information than the prior does
RESOLVED = 0.5  # below this they give over three times as much
_TRADED = 0.65  # two parameters of which only the sum is known keep 0.71
_LINEARISATIONS = 6  # about how many posterior draws the Fisher information is averaged over


@dataclass(frozen=True)
class Unlearnt:
    """The parameters that stay near their priors, by cause.

    Attributes:
        absorbed: those that the discrepancy hides, each with its sd, and the sd that it would have with no discrepancy.
        without_effect: those that hardly move what was measured.
        trading_off: those whose effect other parameters or the discrepancy can undo.
    """

    absorbed: dict[str, tuple[float, float]]
    without_effect: list[str]
    trading_off: list[str]

    @property
    def notes(self) -> list[str]:
        """A sentence for each of the two causes that are no fault."""
        causes = {
            "has too little effect on what was measured": self.without_effect,
            "trades off against other parameters or the discrepancy": self.trading_off,
        }
        notes = []
        for cause, names in causes.items():
            if names:
                subject = "each" if len(names) > 1 else "it"
                notes.append(f"The measurements say little about {listing(map(quote, names), 8)}: {subject} {cause}.")
        return notes


class _LinearisedSds(NamedTuple):
    """Each parameter's sd in a linear model: with the other parameters unknown, and with them known."""

    marginal: np.ndarray
    conditional: np.ndarray


def _linearised_sds(whiten: Whitening, jacobians: list[np.ndarray]) -> _LinearisedSds:
    """From the precision I + mean(J^T J), over whitened Jacobians J by parameters whose priors have an sd of 1."""
    whitened = [whiten(jacobian) for jacobian in jacobians]
    information = np.mean([white.T @ white for white in whitened], 0)
    # Beside very precise measurements the I is lost in rounding, so it is added to the eigenvalues.
    values, axes = np.linalg.eigh(information)
    marginal = np.sqrt(axes**2 @ (1 / (1 + values.clip(0))))
    return _LinearisedSds(marginal, (1 + information.diagonal()) ** -0.5)


def find_unlearnt(residuals: Residuals, ranges: bool = False) -> Unlearnt:
    """Compare the Fisher information about theta with and without the discrepancy.

    Args:
        ranges: whether there are target ranges too, which may narrow what the measurements do not.
    """
    prior_sd = residuals.prior.std(0)
    draws = residuals.theta[:: max(1, len(residuals.theta) // _LINEARISATIONS)]
    jacobians = [residuals.slopes(theta) * prior_sd for theta in draws]
    actual = _linearised_sds(residuals.whitening(), jacobians)
    unbiased = _linearised_sds(residuals.whitening(discrepancy=False), jacobians)

    absorbed = {}
    without_effect = []
    trading_off = []
    for index, name in enumerate(residuals.names):
        sampled_sd = residuals.theta[:, index].std() / prior_sd[index]
        # The sds, marginal first, that would be resolved but for the discrepancy.
        hidden = [
            without[index]
            for with_discrepancy, without in zip(actual, unbiased, strict=True)
            if with_discrepancy[index] > AT_PRIOR and without[index] < RESOLVED
        ]
        if hidden and sampled_sd > RESOLVED:
            absorbed[name] = (float(sampled_sd), float(hidden[0]))
        elif actual.marginal[index] > _TRADED and sampled_sd > (AT_PRIOR if ranges else RESOLVED):
            if unbiased.conditional[index] > AT_PRIOR:
                without_effect.append(name)
            else:
                trading_off.append(name)
    return Unlearnt(absorbed, without_effect, trading_off)


def check_identified(found: Unlearnt) -> Check:
    """It fails only for an absorbed parameter, and describes the one that would be known best with no discrepancy."""
    if not found.absorbed:
        return Check(True, " ".join(found.notes) or "The measurements narrow every parameter.")
    name = min(found.absorbed, key=lambda name: found.absorbed[name][1])
    share, without = found.absorbed[name]
    others = [quote(other) for other in found.absorbed if other != name]
    as_well = f", as well as {listing(others)}" if others else ""
    return Check(
        False,
        f"The discrepancy absorbs {quote(name)}{as_well}. The runs show that "
        f"it moves the outputs, yet its sd is still {share:.0%} of the prior's; with no discrepancy it would be "
        f"{without:.0%} (the limit is {RESOLVED:.0%}). Say how wrong the simulator can be: set discrepancy.mean = "
        '"zero" with a prior on discrepancy.sd under [hyperparameters], or discrepancy.enabled = false if it has no '
        "bias.",
    )
