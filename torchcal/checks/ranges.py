"""What target ranges add to the checks `fit` and `emulator`."""

import torch
from torch import Tensor

from torchcal import host, randomness
from torchcal.calibration.model import Model
from torchcal.checks.check import Check
from torchcal.gp.correlation import join
from torchcal.priors.distributions import log_normal_mass
from torchcal.study import Study
from torchcal.wording import quote

LEAST_CHANCE = 0.02  # that the best draw meets a range
MOST_OUTSIDE = 0.1  # the share of the posterior at which the simulator itself may miss one
_DRAWS = 400


def check_ranges(study: Study, model: Model, values: Tensor) -> dict[str, Check]:
    """`values` are posterior draws of all the model's values. Each is judged by the range that it likeliest misses."""
    if (targets := model.targets) is None:
        return {}
    theta = model.split(values[randomness.spread(len(values), min(len(values), _DRAWS), model.device)])[0]
    fit, means, chances = model.emulator.conditioned(model.split(values.median(0, keepdim=True).values)[2]), [], []
    for points in join(model.field.x, theta):
        series, variance = model.emulator.marginals(fit, points)[:2]
        centre, sd = targets.moments(series, variance)
        chance, setting = log_normal_mass((targets.low - centre) / sd, (targets.high - centre) / sd).exp().min(1)
        means.append(model.emulator.as_outputs(series, 0 * variance).mean[setting, targets.outputs])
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
    if model.targets is None or not (shared or len(model.field.x) > 1):
        return []
    others = "the other outputs" if shared else "that at other settings"
    return [
        f"The chance of each target range is taken as independent of {others}, though the emulator's errors are not. "
        "That may narrow the posterior by about the emulator's error."
    ]
