"""An estimate of the memory that a job needs, made before it starts.

Each part counts the float64 numbers in a stage's largest arrays. Its factor stands for the copies that are held.
"""

import math
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
import torch

from torchcal.calibration.measurements.reduction import FEWEST_KNOTS, MOST_KNOTS
from torchcal.classifiers.admissibility import SMALLEST_BANK
from torchcal.classifiers.interface import Classifier
from torchcal.emulator.basis import MOST_LEFT_OUT
from torchcal.emulator.imputation import MOST_DENSE_OUTPUTS
from torchcal.emulator.memory import footprint
from torchcal.errors import InputError
from torchcal.gp.paths import WAVES
from torchcal.study import Study

_GB = 1e9
_PROCESS = 0.45 * _GB  # Python, torch and the other libraries
_BYTES_PER_NUMBER = 8


class _Part(NamedTuple):
    """How many numbers are held at the peak, what they are for, and the setting that would make them fewer."""

    numbers: float
    what: str
    remedy: str


def available(device: torch.device) -> float:
    """The bytes that this job may use, within the limit of any container or batch job."""
    if device.type == "cuda":
        return float(torch.cuda.mem_get_info(device)[0])
    free = psutil.virtual_memory().available
    already_ours = psutil.Process().memory_info().rss
    return float(min([free + already_ours, *cgroup_limits()]))


def cgroup_limits(root: Path = Path("/")) -> list[int]:
    """The memory limits of this process's control group and of each one above it, under version 2 or 1."""
    groups = {"": "/", "memory": "/"}  # by controller. Version 2 has one hierarchy, with no name.
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            groups |= dict.fromkeys(controllers.split(","), group)
    limits = []
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        path = Path(groups[controller].lstrip("/"))
        for level in (path, *path.parents):
            with suppress(OSError, ValueError):  # no such group in a container's view, or "max"
                limits.append(int((root / "sys/fs/cgroup" / controller / level / name).read_text()))
    return limits


def _model_parts(study: Study, chains: int, processes: int) -> list[_Part]:
    """The emulator, its predictions at the measurements, and the likelihood."""
    basis = study.settings.emulator.basis
    runs = int(study.success.sum())
    outputs = len(study.outputs)
    settings = len(np.unique(study.field_x, axis=0))
    fewer = "fewer distinct settings of the inputs in the field table, or fewer sampler.chains"

    emulator = footprint(study, chains, processes)
    at_settings = emulator.series * settings * (24.0 * chains * (settings + emulator.rank) + 2 * processes * runs)
    parts = [
        _Part(emulator.numbers, emulator.what, emulator.remedy),
        _Part(at_settings, f"{settings:,} field settings", fewer),
    ]

    # If anything links the outputs, the likelihood factorises one covariance over all the cells: outputs at settings.
    has_curve = any(output.position is not None for output in study.outputs)
    if basis == "none" and study.noise_covariance is None and not has_curve:
        return parts
    measured = int((~np.isnan(study.field_y)).any(0).sum())
    cells = measured * (settings if study.noise_covariance is None else len(study.field_y))
    if outputs > MOST_DENSE_OUTPUTS and basis != "none" and study.settings.emulator.source != "function":
        parts.append(_Part(12.0 * runs * outputs, f"{outputs:,} outputs of {runs:,} runs", "fewer positions"))
        if study.noise_covariance is None:
            # So many cells are reduced to the few directions in which their errors are correlated.
            reduced = min(cells, settings * (emulator.series + MOST_LEFT_OUT + _knots(study)))
            parts.append(_Part(6.0 * chains * cells * reduced, f"{cells:,} measurements", fewer))
            if 2 * reduced < cells:
                cells = reduced
    parts.append(_Part(12.0 * chains * cells**2, f"{cells:,} linked measurements", f'emulator.basis = "none", {fewer}'))
    return parts


def _knots(study: Study) -> int:
    """At how many outputs the discrepancy is held, where a curve's is interpolated."""
    if not study.settings.discrepancy.enabled:
        return 0
    knots: Counter[str] = Counter()
    for output in study.outputs:
        most = MOST_KNOTS if output.coordinates else FEWEST_KNOTS
        if output.position is None or knots[output.group] < most:
            knots[output.group] += 1
    return knots.total()


def _classifier_parts(study: Study, classifier: Classifier, chains: int, processes: int) -> list[_Part]:
    """A Gaussian process classifier and its bank of realisations. Nothing is known of a classifier with no rank."""
    options = classifier.options
    if "rank" not in options:
        return []
    rank = int(options["rank"])
    runs, coordinates = classifier.runs.points.shape
    if options.get("approximation") == "sparse":
        numbers = 1.5 * runs * rank + 10.0 * rank**2
        fit = _Part(numbers, f"a sparse classifier of rank {rank:,}", f"classifier.rank = {max(1, rank // 2)}")
    else:
        numbers = 11.0 * chains * runs**2
        fit = _Part(numbers, f"an exact classifier of {runs:,} runs", 'classifier.approximation = "sparse"')

    setting = study.settings.admissibility.bank
    size = SMALLEST_BANK if setting == "auto" else int(setting)
    per_realisation = 4.0 * rank + 2 * WAVES * (coordinates + 2)
    bank = size * (processes + 1) * per_realisation
    return [fit, _Part(bank, f"a bank of {size:,} realisations", "a smaller admissibility.bank")]


def require_memory(
    study: Study, calibrating: bool, classifier: Classifier | None, processes: int, device: torch.device
) -> float:
    """Refuse a job that cannot fit on this machine. Returns the estimate, in GB."""
    chains = study.settings.sampler.chains
    parts = []
    if calibrating:
        parts += _model_parts(study, chains, processes)
    if classifier is not None:
        parts += _classifier_parts(study, classifier, chains, processes)
    libraries = 0.0  # they take none of a GPU's memory
    if device.type == "cpu":
        libraries = _PROCESS * (processes + 1 if processes > 1 else processes)  # several workers have a parent too
    needed = libraries + _BYTES_PER_NUMBER * sum(part.numbers for part in parts)

    setting = study.settings.sampler.max_memory_gb
    limit = available(device) if setting == "auto" else float(setting) * _GB
    if needed > limit:
        remedy = "sampler.workers = 1" if processes > 1 else "a larger limit, since no setting shrinks it"
        parts.append(_Part(libraries / _BYTES_PER_NUMBER, "Python and its libraries", remedy))
        advice = _advice(parts, needed - limit)
        if setting == "auto":
            advice += "\nTo try all the same, set sampler.max_memory_gb above the estimate."
        where = "is free" if setting == "auto" else "is allowed by sampler.max_memory_gb"
        raise InputError(
            f"This job needs about {needed / _GB:.3g} GB of memory, and {limit / _GB:.3g} GB {where}.\n{advice}"
        )
    return math.ceil(10 * needed / _GB) / 10


def _advice(parts: list[_Part], excess: float) -> str:
    """A line for each of the largest parts, until together they make up the `excess` bytes."""
    lines = []
    for part in sorted(parts, reverse=True):
        if excess <= 0:
            break
        size = _BYTES_PER_NUMBER * part.numbers
        lines.append(f"{size / _GB:.3g} GB is for {part.what}: use {part.remedy}.")
        excess -= size
    return "\n".join(lines)
