"""What target ranges add to the checks `fit` and `emulator`."""

import numpy as np
import torch
from torch import Tensor

from torchcal import host, randomness
from torchcal.calibration.model import Model
from torchcal.calibration.terms.ranges import TargetRanges
from torchcal.checks.check import Check
from torchcal.gp.correlation import join
from torchcal.study import Study
from torchcal.wording import quote

LEAST_CHANCE = 0.02  # that the best draw meets a range. Below it, that draw is over two of the emulator's sds outside.
MOST_OUTSIDE = 0.1  # the share of the posterior at which the simulator itself may miss one, as for a 90% interval
_DRAWS = 400  # they give that share to within 0.015


def _chances(model: Model, targets: TargetRanges, values: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """At some posterior draws: the chance of meeting each range at its worst setting, and the scaled output there.

    Both are `draws x ranges`. The emulator's hyperparameters are at their posterior medians.
    """
    draws = values[randomness.spread(len(values), min(len(values), _DRAWS), model.device)]
    medians = model.split(values.median(0, keepdim=True).values)
    posterior = model.emulator.posterior(medians.hyper)
    chances = []
    predictions = []
    for points in join(model.field.x, model.split(draws).theta):
        mean, variance = posterior.marginals(points)
        chance, worst_setting = targets.probability(mean, variance).min(1)
        chances.append(chance)
        predictions.append(model.emulator.to_outputs(mean, 0 * variance).mean[worst_setting, targets.outputs])
    return host.to_numpy(torch.stack(chances)), host.to_numpy(torch.stack(predictions))


def check_ranges(study: Study, model: Model, values: Tensor) -> dict[str, Check]:
    """The ranges' parts of the checks, by name. Each draw is judged by the range that it likeliest misses.

    Args:
        values: posterior draws of all the model's values.
    """
    targets = model.likelihood.term(TargetRanges)
    if targets is None:
        return {}
    outputs = [study.outputs[index] for index in targets.outputs.tolist()]
    chances, predictions = _chances(model, targets, values)
    least_chances = chances.min(1)

    best = int(least_chances.argmax())
    if least_chances[best] < LEAST_CHANCE:
        missed = int(chances[best].argmin())
        output = outputs[missed]
        assert output.within is not None
        low, high = output.within
        closest = output.centre + output.scale * float(predictions[best, missed])
        message = (
            f"No value of the parameters meets every target range: where they come closest, {quote(output.name)} is "
            f"about {closest:.4g}, outside [{low:g}, {high:g}]. Check the ranges and their units, or widen the priors."
        )
        return {"fit": Check(False, message)}

    outside = float(1 - least_chances.mean())
    worst = outputs[int(chances.mean(0).argmin())]
    message = (
        f"The emulator's error may put {outside:.0%} of the posterior outside a target range, most often that of "
        f"{quote(worst.name)}, and the limit is {MOST_OUTSIDE:.0%}."
    )
    if outside > MOST_OUTSIDE:
        message += (
            " Add runs where the posterior lies: `torchcal suggest DIR --for posterior` lists them, and "
            "`torchcal campaign` makes them."
        )
    return {
        "fit": Check(True, "The posterior meets the target ranges."),
        "emulator": Check(outside <= MOST_OUTSIDE, message),
    }


def notes_on_ranges(model: Model) -> list[str]:
    """A note if the likelihood multiplies the chances of ranges whose emulator errors are correlated."""
    if model.likelihood.term(TargetRanges) is None:
        return []
    if model.emulator.basis.truncation is not None:
        others = "the other outputs"
    elif len(model.field.x) > 1:
        others = "that at other settings"
    else:
        return []
    return [
        f"The chance of each target range is taken as independent of {others}, though the emulator's errors are not. "
        "That may narrow the posterior by about the emulator's error."
    ]
