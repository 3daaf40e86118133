"""The emulator alone, with no classifier or chains: its fit, and its scores at points that it has not seen."""

import time
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from scipy.stats import norm

import torchcal
from torchcal.emulator.fitting import fit_emulator


@dataclass(frozen=True)
class Errors:
    """`points x outputs` errors and claimed sds, in native units. An error is NaN where the truth is missing."""

    error: np.ndarray
    sd: np.ndarray

    def __getitem__(self, rows: np.ndarray) -> "Errors":
        return Errors(self.error[rows], self.sd[rows])

    @property
    def rmse(self) -> float:
        return float(np.sqrt(np.nanmean(self.error**2)))

    @property
    def coverage(self) -> np.ndarray:
        """Of each output's 90% intervals."""
        return (np.abs(self.error) <= norm.ppf(0.95) * self.sd).sum(0) / np.isfinite(self.error).sum(0)


def unit_points(study: torchcal.Study, table: pd.DataFrame) -> torch.Tensor:
    return torch.tensor(np.hstack([c.to_unit(table[c.name].to_numpy()) for c in (*study.inputs, *study.parameters)]))


class Fitted:
    """`seconds` is the processor's time until the emulator can predict."""

    def __init__(self, study: torchcal.Study, seed: int = 0) -> None:
        start = time.process_time()
        self.study, self.emulator = study, fit_emulator(study, torch.device("cpu"), seed)
        self.emulator.posterior()
        self.seconds = time.process_time() - start

    def errors(self, table: pd.DataFrame) -> Errors:
        """At the rows of a table that has the study's inputs, parameters and outputs."""
        outputs = self.study.outputs
        mean, variance = (part.numpy() for part in self.emulator.predict(unit_points(self.study, table)))
        centre, scale = np.array([(output.centre, output.scale) for output in outputs]).T
        return Errors(centre + scale * mean - table[[o.name for o in outputs]].to_numpy(), scale * np.sqrt(variance))
