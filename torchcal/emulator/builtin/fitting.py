"""The steps that fit the built-in emulator.

1. `selection` chooses its specification by cross-validation.
2. `estimate` finds the MAP hyperparameters of each series.
3. For a large design, `tuning` adjusts them to more runs than the MAP fit can afford, and `sparse` solves for the mean.
4. Unless the hyperparameters will be sampled, `recalibration` raises each sd until the intervals cover left-out runs.
"""

from dataclasses import replace

import torch

from torchcal.emulator import choices
from torchcal.emulator.basis import make_basis
from torchcal.emulator.builtin import recalibration, sparse, tuning
from torchcal.emulator.builtin.emulator import MOST_RUNS_FOR_SPARSE_MODE, GPEmulator
from torchcal.emulator.builtin.selection import MOST_SELECTION_RUNS, select_model
from torchcal.mcmc.workers import Workers
from torchcal.study import Study

# With fewer runs than this for each hyperparameter, they are too uncertain to be fixed at their mode unasked.
_RUNS_PER_HYPERPARAMETER = 5


def fit_gp(study: Study, device: torch.device, seed: int = 0, workers: Workers | None = None) -> GPEmulator:
    """The emulator of a study's runs, ready to predict. It needs no measurements, folder or chains."""
    fit_is_auto = study.settings.emulator.fit == "auto"
    study = study.with_settings(choices.resolve(study))
    with torch.no_grad():
        baseline = GPEmulator(study, make_basis(study, device))
        if workers is None or baseline.series == 1:
            workers = Workers()  # the work is shared out by series, so one series stays in this process
        emulator, modes = select_model(study, baseline, seed, workers)
        if modes is None or len(emulator.points) > MOST_SELECTION_RUNS:
            modes = emulator.find_modes(seed, workers, modes)
        if _needs_tuning(study, emulator):
            block_size = sparse.block_size(emulator.rank, emulator.series)
            basis, modes = tuning.tune(emulator.kriging, emulator.series_space, modes, block_size, seed, workers)
            emulator = GPEmulator(study, basis, specification=emulator.specification)
        fitted = emulator.fit_at(modes, seed, workers)

    # Scale-free priors leave long ridges, which are slow to sample and make little difference to the predictions.
    enough_runs = len(emulator.points) >= _RUNS_PER_HYPERPARAMETER * emulator.series_space.size
    at_mode = fit_is_auto and emulator.fits_jointly and emulator.specification.scaled and enough_runs
    sampled = emulator.fits_jointly and not at_mode

    basis = emulator.basis
    if study.settings.emulator.intervals == "auto" and not sampled and "emulator.sd" not in study.hyperparameters:
        basis, fitted = recalibration.recalibrate_sd(
            emulator.kriging, emulator.series_space, fitted, emulator.rank, workers
        )
    return GPEmulator(study, basis, fitted, replace(emulator.specification, at_mode=at_mode))


def _needs_tuning(study: Study, emulator: GPEmulator) -> bool:
    """Whether the MAP fit has seen only some of the runs, and the user has left the lengths to torchcal."""
    settings = study.settings.emulator
    has_length_prior = any(key.startswith("emulator.length") for key in study.hyperparameters)
    lengths_are_open = isinstance(settings.kernel, str) and settings.lengths != "paper" and not has_length_prior
    return lengths_are_open and emulator.sparse and len(emulator.points) > MOST_RUNS_FOR_SPARSE_MODE
