"""Whether the built-in emulator could predict some runs as well as a rival does, at a fraction of the cost of a fit."""

import torch
from scipy import stats
from torch import Tensor

from torchcal import host
from torchcal.emulator import choices, transforms
from torchcal.emulator.basis import asked_transforms, make_basis, scaled_runs, separate_outputs
from torchcal.emulator.builtin.emulator import GPEmulator, Specification
from torchcal.emulator.builtin.selection import ModelSelection
from torchcal.emulator.region import Region
from torchcal.errors import InputError
from torchcal.mcmc.workers import Workers
from torchcal.study import Study


@torch.no_grad()
def held_out_error(study: Study, region: Region, limit: float, seed: int) -> float:
    """The root-mean-square length of its leave-one-out errors in the region, in noise sds, or a bound above `limit`.

    It has its flexible specification. The squared error is summed over what the basis leaves out, and then series by
    series, from the one that a plane misses by most. The sum stops once it exceeds the limit.
    """
    device = region.remoteness.device
    study = study.with_settings(choices.resolve(study))
    basis = make_basis(study, device)
    squared_error = 0.0
    if basis.truncation is None:
        kinds = [
            "log" if output.transform == "auto" and transforms.spans_decades(study, index) else asked
            for index, (output, asked) in enumerate(zip(study.outputs, asked_transforms(study), strict=True))
        ]
        basis = separate_outputs(*transforms.transformed(study, kinds, device))
    else:
        outputs = host.to_tensor(scaled_runs(study), device)
        left_out = (outputs - basis.offset - (basis.loadings @ basis.scores).T)[region.near]
        squared_error = float((left_out.square() @ region.precision).mean())

    emulator = GPEmulator(study, basis, specification=Specification(linear=True, scaled=True))
    selection = ModelSelection(study, emulator, seed, Workers())
    selection.ranks = _ranks(region)
    near = region.near[selection.runs]
    precisions = region.series_precision(basis)
    for index in (precisions * _bend(emulator, region)).argsort(descending=True).tolist():
        if not squared_error <= limit**2:
            break
        try:
            residuals = selection.fit_series(emulator, index).residual[near]
        except InputError:  # its covariance is singular
            return torch.inf
        squared_error += float(precisions[index] * residuals.square().nanmean())
    return float(squared_error**0.5)


def _bend(emulator: GPEmulator, region: Region) -> Tensor:
    """For each series, the sum of squares that a plane through the region's runs leaves."""
    points = emulator.points[region.near]
    plane = torch.linalg.qr(torch.nn.functional.pad(points - points.mean(0), (1, 0), value=1.0)).Q
    scores = emulator.basis.scores[:, region.near]
    return (scores - scores @ plane @ plane.T).square().sum(1)


def _ranks(region: Region) -> Tensor:
    """The runs' misfit ranks, as `misfit.rank_runs` gives them, and 0 throughout the region."""
    remoteness = host.to_numpy(region.remoteness)
    ranks = (2 * stats.rankdata(remoteness) / len(remoteness) - 1).clip(0) * (remoteness > 1)
    return host.to_tensor(ranks, region.remoteness.device)
