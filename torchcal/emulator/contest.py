"""What `emulator.name = "auto"` becomes: "gp" or "local_gp", whichever better predicts the runs near the posterior.

The local one is tried only if the runs crowd around the best fit, as a campaign's do. In a design that fills the prior
it would have nothing that the global one lacks.
"""

from dataclasses import dataclass

import numpy as np
import torch

from torchcal import host
from torchcal.emulator import choices
from torchcal.emulator.builtin.trial import held_out_error
from torchcal.emulator.local import LocalEmulator, fit_local
from torchcal.emulator.region import MOST_SETTINGS, Locator, Region, allowance
from torchcal.likelihoods.deviance import field_settings
from torchcal.mcmc.workers import Workers
from torchcal.registry import EMULATORS
from torchcal.study import Study
from torchcal.study.requirements import MAX_SEPARATE_OUTPUTS

LOCAL = "local_gp"

_MOST_RUNS = 1500  # the local emulator is exact, and has no sparse form
_MOST_VALUES = 1e7  # of the outputs at every run and setting. Finding the region holds several such arrays, of 80 MB.
# The outputs must vary by far more than their noise. A global GP is good to a few percent of their range, which is
# enough unless the worst twentieth of the runs miss by this sum of squared noise sds.
_LEAST_CONTRAST = 1000.0
# The runs crowd if their density in the region is this many times that of an even design. Picking the best of an even
# design gives about 1. On a curved ridge the region's volume is unknown, and this share of the runs must fit instead.
_LEAST_CROWDING = 10.0
_LEAST_SHARE = 0.1
# A posterior that fills more of the cube than this is not narrow. The global emulator then stays unless its error
# matters, in noise sds, since it is the better guide to other modes.
_NARROW = 1e-3
_NEGLIGIBLE_ERROR = 0.1
# Otherwise its error must be under this share of the local one's. Where it is about as good near the posterior, it
# still lets its large variance elsewhere pass for a fit, and draws runs there.
_CLEARLY_BETTER = 0.5


@dataclass(frozen=True)
class Contest:
    """The winner's name, with a note on why if there was a contest. It is stored."""

    name: str
    note: str | None = None


def is_open(study: Study) -> bool:
    """Whether the study leaves the emulator to torchcal. A setting or a prior that only "gp" has asks for that one."""
    settings = study.settings.emulator
    if settings.name != "auto" or settings.source != "gp" or study.model == "paper":
        return False
    has_prior = any(key.startswith("emulator.") for key in study.hyperparameters)
    defaults = type(settings)()
    asked = [key for key in settings.model_fields_set - {"basis"} if getattr(settings, key) != getattr(defaults, key)]
    return not has_prior and not asked


def choose_emulator(study: Study, device: torch.device, seed: int) -> tuple[Contest, LocalEmulator | None]:
    """For a study that `is_open`. If the local emulator wins it is returned too, fitted."""
    if not _could_be_local(study):
        return Contest("gp"), None
    region = Locator(study, device).by_runs()
    if not _runs_crowd(study, region):
        return Contest("gp"), None

    as_local = study.with_settings({"emulator.name": LOCAL})
    as_local = as_local.with_settings(choices.resolve(as_local))
    local = fit_local(as_local, EMULATORS.find(LOCAL), {}, device, seed, Workers())
    local_error = local.near_error()
    limit = _CLEARLY_BETTER * local_error
    if _volume(study, local.region) >= _NARROW:
        limit = max(limit, _NEGLIGIBLE_ERROR)
    global_error = held_out_error(study, local.region, limit, seed)
    found = f'Left-out runs near the posterior are missed by {local_error:.2g} noise sds by the emulator "{LOCAL}"'
    if global_error <= limit or not np.isfinite(local_error):
        return Contest("gp", f'{found}, and by {global_error:.2g} by "gp".'), None
    return Contest(LOCAL, f'{found}, and by at least {global_error:.2g} by "gp".'), local


def with_chosen_emulator(study: Study, device: torch.device, seed: int) -> tuple[Study, LocalEmulator | None]:
    """The study with the winner's name, if it `is_open`; and the local emulator, fitted, if that has won."""
    if not is_open(study):
        return study, None
    winner, local = choose_emulator(study, device, seed)
    return study.with_settings({"emulator.name": winner.name}), local


def _could_be_local(study: Study) -> bool:
    """Whether there are enough runs and not too many, and their basis would need no imputation."""
    outputs = study.run_y[study.success]
    columns = len(study.inputs) + len(study.parameters)
    separate = len(study.outputs) <= MAX_SEPARATE_OUTPUTS or study.settings.emulator.basis == "none"
    if outputs.size * min(len(field_settings(study)), MOST_SETTINGS) > _MOST_VALUES:
        return False
    return 2 * (columns + 1) <= len(outputs) <= _MOST_RUNS and (separate or not np.isnan(outputs).any())


def _volume(study: Study, region: Region) -> float:
    """The share of the parameters' cube that the runs in the region span, by their principal sds."""
    theta = study.run_t[study.success]
    theta = theta[host.to_numpy(region.near)][:, np.ptp(theta, axis=0) > 0]
    sds = np.linalg.svd(theta - theta.mean(0), compute_uv=False) / np.sqrt(max(len(theta) - 1, 1))
    # A simplex, or a category's coordinates, have directions in which no run varies.
    whole = study.run_t[:, np.ptp(study.run_t[study.success], axis=0) > 0]
    rank = np.linalg.matrix_rank(whole - whole.mean(0), tol=1e-6) if whole.size else 0
    return float(np.prod((sds[:rank] * np.sqrt(12)).clip(max=1)))


def _runs_crowd(study: Study, region: Region) -> bool:
    misfits = host.to_numpy(region.remoteness) * region.misfit
    if np.quantile(misfits, 0.95) < _LEAST_CONTRAST:
        return False
    near = host.to_numpy(region.near)
    # Runs that differ only in their inputs are one value of the parameters.
    distinct = len(np.unique(study.run_t[study.success][near], axis=0))
    share = distinct / len(np.unique(study.run_t, axis=0))
    if distinct > len(study.parameters) and share > _LEAST_CROWDING * _volume(study, region):
        return True
    fitting = (misfits <= allowance(len(study.parameters))).sum()
    return not study.inputs and bool(fitting >= max(_LEAST_SHARE * len(misfits), 2 * (len(study.parameters) + 1)))
