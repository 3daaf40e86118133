"""An emulator on its own, with no job."""

import numpy as np
import torch
from support.cases import CPU

import torchcal
from torchcal.emulator.fitting import fit_emulator


def test_it_is_fitted_and_predicts_with_no_measurements():
    t = np.linspace(0, 1, 15)
    study = torchcal.Study(runs={"t": t, "y": 5 + np.sin(4 * t)}, parameters=["t"], outputs=["y"])
    points = torch.tensor([[0.13], [0.61]], dtype=torch.float64)
    mean, variance = fit_emulator(study, CPU).predict(points)
    (output,) = study.outputs
    errors = (output.centre + output.scale * mean - 5 - (4 * points).sin()).abs()
    assert (errors < 1e-3).all() and (errors < 4 * output.scale * variance.sqrt()).all()
