"""Roughly how finely each output is measured, which tells an emulator how accurate it must be before there is a fit."""

import numpy as np

from torchcal.study import Study

RANGE_STEPS = 30  # noise sds to a target range's width, so that its ends are resolved to a few percent of it


def known_precision(study: Study) -> np.ndarray:
    """The sum of each scaled output's measurements' precisions: 0 if it has none, NaN if its noise is unknown."""
    scales = np.array([output.scale for output in study.outputs])
    measured = ~np.isnan(study.field_y)
    if study.noise_covariance is not None:
        return np.linalg.inv(study.noise_covariance / np.outer(scales, scales)).diagonal() * measured.sum(0)
    return np.where(measured, 1 / np.maximum((study.field_noise / scales) ** 2, 1e-200), 0.0).sum(0)


def with_ranges(study: Study, precision: np.ndarray) -> np.ndarray:
    """Each output's precision, with that which stands for any target range in place of measurements."""
    precision = precision.copy()
    for index, output in enumerate(study.outputs):
        if output.within is not None:
            low, high = output.within
            precision[index] = RANGE_STEPS**2 / np.clip((high - low) / output.scale, 1e-6, 1) ** 2
    return precision
