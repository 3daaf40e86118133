"""Which runs lie around the posterior, and the series that describe the outputs there.

Precise measurements leave a posterior that fills a tiny part of the prior. The outputs elsewhere can be larger by many
orders of magnitude, and would set the principal components and every scale. So each run gets a *remoteness*: its misfit
beyond the best run's, as a multiple of the most that the posterior allows. The region is one of misfit, as in history
matching (Craig et al. 1997), so it follows a curved ridge, and may have several parts.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.spatial.distance import cdist
from torch import Tensor

from torchcal import host
from torchcal.emulator.basis import MOST_LEFT_OUT, Basis, asked_transforms, make_basis, separate_outputs
from torchcal.emulator.imputation import MOST_DENSE_OUTPUTS
from torchcal.emulator.transforms import transformed
from torchcal.likelihoods.deviance import Deviance, mean_squares, spread_settings
from torchcal.study import Study

MOST_SETTINGS = 16  # at which the misfit is taken. Each costs a prediction at every run's parameters.
# A heavy-tailed likelihood forgives wild outputs, which no emulator should have to follow. So a run's misfit is at
# least this share of its outputs' squared distance from the best run's, in noise sds.
_SHARE_OF_DISTANCE = 0.25
# A component is kept if its sd in the region is above this many noise sds. What is left out then changes the log
# likelihood by a few hundredths, even some way outside. Each one costs time in the likelihood, hence the most.
_LEAST_SIGNAL = 0.005
_MOST_COMPONENTS = 30
_UNMEASURED_NOISE = 0.1  # of its sd in the region: the noise that an output with no measurement is taken to have


def run_weights(remoteness: Tensor) -> Tensor:
    """1 in the region. Outside, they fall faster than the outputs' squares can grow."""
    return remoteness.clamp(min=1) ** -2


def allowance(parameters: int) -> float:
    """A misfit beyond the best that takes in a posterior with twice the variance, out to about three of its sds."""
    return 4.0 * parameters + 12


@dataclass(frozen=True)
class Region:
    """It is stored.

    Attributes:
        remoteness: for each successful run.
        precision: for each scaled output, the sum of its measurements' precisions.
        misfit: that at which the remoteness is 1.
    """

    remoteness: Tensor
    precision: Tensor
    misfit: float

    @property
    def near(self) -> Tensor:
        """Flags for the runs in the region."""
        return self.remoteness <= 1

    def series_precision(self, basis: Basis) -> Tensor:
        """For each series, the precision with which the measurements pin it down."""
        if basis.transforms is None:
            return self.precision @ basis.loadings.square()
        at_best = basis.scores[:, self.remoteness.argmin()].unsqueeze(-1)
        return self.precision * basis.transforms.secant(at_best, at_best)[0][:, 0].square()


class Locator:
    """Finds the region of a study.

    Attributes:
        x: the settings at which `by_outputs` needs the outputs.
    """

    def __init__(self, study: Study, device: torch.device) -> None:
        self._study = study
        self._device = device
        self._deviance = Deviance(study, spread_settings(study, MOST_SETTINGS))
        self.x = self._deviance.x

    def by_runs(self) -> Region:
        """From the runs alone. With inputs this is rough, since a run shows the misfit at one setting only.

        It is then compared with the nearest setting's measurements, and runs with the same parameters are pooled.
        """
        study = self._study
        outputs = study.run_y[study.success]
        if len(self.x) == 1:
            return self.by_outputs(outputs[:, None])
        nearest = cdist(study.run_x[study.success], self.x).argmin(1)
        _, group = np.unique(study.run_t[study.success], axis=0, return_inverse=True)
        group = group.reshape(-1)
        pooled = np.full((group.max() + 1, len(self.x), outputs.shape[1]), np.nan)
        pooled[group, nearest] = outputs
        true_values = self._deviance.true_values(pooled[group])
        return self._region(true_values, self._deviance.residuals(true_values))

    def by_outputs(self, outputs: np.ndarray, sds: np.ndarray | None = None) -> Region:
        """From native `runs x settings x outputs` at each run's parameters, and their sds if they are emulated."""
        deviance = self._deviance
        true_values = deviance.true_values(outputs)
        residuals = deviance.without_offsets(deviance.residuals(true_values))
        if sds is not None:
            residuals = np.hypot(residuals, deviance.in_widths(deviance.true_values(sds)))
        return self._region(true_values, residuals)

    def _region(self, true_values: np.ndarray, residuals: np.ndarray) -> Region:
        study = self._study
        deviance = self._deviance
        # A run with few of the measurements can fit those by chance.
        measured = (~np.isnan(residuals)).sum(1)
        best = int(np.where(measured == measured.max(), deviance(residuals), np.inf).argmin())
        weights = deviance.weights(residuals[best])
        squares = len(deviance) * mean_squares(residuals * weights)
        apart = deviance.without_offsets(deviance.in_widths(true_values - true_values[best]))
        distance = np.nansum(np.square(apart * weights), 1)
        misfit = np.nan_to_num(np.maximum(squares - squares[best], _SHARE_OF_DISTANCE * distance), nan=1e100)

        # A discrepancy can take up a misfit as large as the best run's. The region grows until it holds enough runs
        # for a linear mean, with as many to spare.
        free = sum(column.prior is not None and column.prior.kind != "fixed" for column in study.parameters)
        allowed = allowance(free) + (len(deviance) if deviance.has_discrepancy else 0)
        enough = min(len(misfit), 2 * (free + len(study.inputs) + 1))
        allowed = max(allowed, float(np.sort(misfit)[enough - 1]))

        scales = np.array([output.scale for output in study.outputs])
        precisions = np.square((weights * scales[deviance.output] / deviance.width).clip(max=1e100))
        precision = np.bincount(deviance.output, precisions, len(scales))
        return Region(host.to_tensor(misfit / allowed, self._device), host.to_tensor(precision, self._device), allowed)


def local_basis(study: Study, region: Region) -> Basis:
    """The principal components of the outputs in the region, in units of their noise, if the study asks for a basis."""
    device = region.remoteness.device
    setting = study.settings.emulator.basis
    outputs, transforms = transformed(study, asked_transforms(study), device)
    if setting == "none" or transforms is not None:
        return separate_outputs(outputs, transforms)
    if outputs.isnan().any():  # only the usual basis can impute them
        return make_basis(study, device)

    weights = run_weights(region.remoteness)
    weights = weights / weights.sum()
    offset = weights @ outputs
    weighted = weights.sqrt().unsqueeze(-1) * (outputs - offset)
    unmeasured_noise = (_UNMEASURED_NOISE * weighted.norm(dim=0)).clamp(min=1e-100)
    noise = torch.where(region.precision > 0, region.precision.rsqrt(), unmeasured_noise)
    _, sds, axes = torch.linalg.svd(weighted / noise, full_matrices=False)
    shares = sds.square().cumsum(0) / sds.square().sum()
    count = min(int((sds > _LEAST_SIGNAL).sum()), _MOST_COMPONENTS)
    if setting != "auto":
        count = int((shares < float(setting) - 1e-12).sum()) + 1
    count = min(max(count, 1), len(sds))

    # A singular vector's sign is arbitrary, so its largest entry is made positive.
    axes = axes * axes.gather(1, axes.abs().argmax(1, keepdim=True)).sign()
    sds = sds.clamp(min=1e-100)
    loadings = noise.unsqueeze(-1) * axes.T * sds
    basis = Basis(
        offset=offset,
        loadings=loadings[:, :count].contiguous(),
        scores=(axes[:count] / sds[:count, None]) @ ((outputs - offset) / noise).T,
        known=None,
        uncertainty=None,
        truncation=None,
        share=float(shares[count - 1].nan_to_num(1.0)),
    )
    dropped = loadings[:, count:]
    if len(offset) <= MOST_DENSE_OUTPUTS:
        return replace(basis, truncation=dropped @ dropped.T)
    factor = dropped[:, :MOST_LEFT_OUT].contiguous()
    return replace(basis, truncation=factor, unshared=dropped[:, MOST_LEFT_OUT:].square().sum(1))
