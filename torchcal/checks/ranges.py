"""What target ranges add to the checks `fit` and `emulator`."""

import torch
from torch import Tensor

from torchcal import host, randomness
from torchcal.calibration.model import Model
from torchcal.calibration.terms.ranges import TargetRanges
from torchcal.checks.check import Check
from torchcal.gp.correlation import join
from torchcal.study import Study
from torchcal.wording import quote

LEAST_CHANCE = 0.02  # that the best draw meets a range
MOST_OUTSIDE = 0.1  # the share of the posterior at which the simulator itself may miss one
_DRAWS = 400


def check_ranges(study: Study, model: Model, values: Tensor) -> dict[str, Check]:
    """`values` are posterior draws of all the model's values. Each is judged by the range that it likeliest misses."""
    targets = model.likelihood.term(TargetRanges)
    if targets is None:
        return {}
    theta = model.split(values[randomness.spread(len(values), min(len(values), _DRAWS), model.device)])[0]
    fit, means, chances = model.emulator.posterior(model.split(values.median(0, keepdim=True).values).hyper), [], []
    for points in join(model.field.x, theta):
        series, variance = fit.marginals(points)
        chance, setting = targets.probability(series, variance).min(1)
        means.append(model.emulator.to_outputs(series, 0 * variance).mean[setting, targets.outputs])
        chances.append(chance)
    inside, outputs = host.to_numpy(torch.stack(chances)), [study.outputs[j] for j in targets.outputs.tolist()]
    best = int(inside.min(1).argmax())
    if inside[best].min() < LEAST_CHANCE:
        output = outputs[k := int(inside[best].argmin())]
        assert output.within is not None
        low, high = output.within
        message = (
            f"No value of the parameters meets every target range: where they come closest, {quote(output.name)} is "
            f"about {output.centre + output.scale * float(means[best][k]):.4g}, outside [{low:g}, {high:g}]. Check the "
            "ranges and their units, or widen the priors."
        )
        return {"fit": Check(False, message)}
    outside, worst = float(1 - inside.min(1).mean()), outputs[int(inside.mean(0).argmin())]
    found = (
        f"The emulator's error may put {outside:.0%} of the posterior outside a target range, most often that of "
        f"{quote(worst.name)}, and the limit is {MOST_OUTSIDE:.0%}."
    )
    advice = (
        " Add runs where the posterior lies: `torchcal suggest DIR --for posterior` lists them, and "
        "`torchcal campaign` makes them."
    )
    return {
        "fit": Check(True, "The posterior meets the target ranges."),
        "emulator": Check(outside <= MOST_OUTSIDE, found + advice * (outside > MOST_OUTSIDE)),
    }


def notes_on_ranges(model: Model) -> list[str]:
    shared = model.emulator.basis.truncation is not None
    if model.likelihood.term(TargetRanges) is None or not (shared or len(model.field.x) > 1):
        return []
    others = "the other outputs" if shared else "that at other settings"
    return [
        f"The chance of each target range is taken as independent of {others}, though the emulator's errors are not. "
        "That may narrow the posterior by about the emulator's error."
    ]
