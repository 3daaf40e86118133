"""An estimate of the memory that a job needs, made before it starts."""

import math
from collections import Counter
from contextlib import suppress
from pathlib import Path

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


def available(device: torch.device) -> float:
    """Bytes, within the limit of any container or batch job."""
    if device.type == "cuda":
        return float(torch.cuda.mem_get_info(device)[0])
    return float(min([psutil.virtual_memory().available + psutil.Process().memory_info().rss, *cgroup_limits()]))


def cgroup_limits(root: Path = Path("/")) -> list[int]:
    """The memory limits of this process's control group and of each one above it, under version 2 or 1."""
    groups, limits = {"": "/", "memory": "/"}, []
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            groups |= dict.fromkeys(controllers.split(","), group)
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        own = Path(groups[controller].lstrip("/"))
        for level in (own, *own.parents):
            with suppress(OSError, ValueError):  # no such group in a container's view, or "max"
                limits.append(int((root / "sys/fs/cgroup" / controller / level / name).read_text()))
    return limits


def _model_parts(study: Study, chains: int, processes: int) -> list[tuple[float, str, str]]:
    """Numbers held at the peak, what for, and the setting that would make them fewer."""
    settings, runs, outputs = study.settings.emulator, int(study.success.sum()), len(study.outputs)
    count, rank, numbers, what, remedy = footprint(study, chains, processes)
    parts = [(numbers, what, remedy)]
    distinct = len(np.unique(study.field_x, axis=0))
    fewer = "fewer distinct settings of the inputs in the field table, or fewer sampler.chains"
    size = count * distinct * (24.0 * chains * (distinct + rank) + 2 * processes * runs)
    parts.append((size, f"{distinct:,} field settings", fewer))
    if (
        settings.basis != "none"
        or study.noise_covariance is not None
        or any(o.position is not None for o in study.outputs)
    ):
        measured = int((~np.isnan(study.field_y)).any(0).sum())
        cells = measured * (distinct if study.noise_covariance is None else len(study.field_y))
        if outputs > MOST_DENSE_OUTPUTS and settings.basis != "none" and settings.source != "function":
            parts.append((12.0 * runs * outputs, f"{outputs:,} outputs of {runs:,} runs", "fewer positions"))
            if study.noise_covariance is None:
                size = min(cells, distinct * (count + MOST_LEFT_OUT + _knots(study)))
                parts.append((6.0 * chains * cells * size, f"{cells:,} measurements", fewer))
                cells = size if 2 * size < cells else cells
        parts.append((12.0 * chains * cells**2, f"{cells:,} linked measurements", f'emulator.basis = "none", {fewer}'))
    return parts


def _knots(study: Study) -> int:
    """At how many outputs the discrepancy is held, where a curve's is interpolated."""
    knots: Counter[str] = Counter()
    for output in study.outputs if study.settings.discrepancy.enabled else ():
        most = math.inf if output.position is None else MOST_KNOTS if output.coordinates else FEWEST_KNOTS
        knots[output.group] += knots[output.group] < most
    return knots.total()


def _classifier_parts(
    study: Study, classifier: Classifier, chains: int, processes: int
) -> list[tuple[float, str, str]]:
    (runs, coordinates), options = classifier.runs.points.shape, classifier.options
    if "rank" not in options:
        return []
    rank, bank = int(options["rank"]), study.settings.admissibility.bank
    if options.get("approximation") == "sparse":
        fit = (
            1.5 * runs * rank + 10.0 * rank**2,
            f"a sparse classifier of rank {rank:,}",
            f"classifier.rank = {max(1, rank // 2)}",
        )
    else:
        fit = (11.0 * chains * runs**2, f"an exact classifier of {runs:,} runs", 'classifier.approximation = "sparse"')
    size = SMALLEST_BANK if bank == "auto" else int(bank)
    held = size * (processes + 1) * (4.0 * rank + 2 * WAVES * (coordinates + 2))
    return [fit, (held, f"a bank of {size:,} realisations", "a smaller admissibility.bank")]


def require_memory(
    study: Study, calibrating: bool, classifier: Classifier | None, processes: int, device: torch.device
) -> float:
    """Refuse a job that cannot fit on this machine. Returns the estimate, in GB."""
    chains = study.settings.sampler.chains
    parts = _model_parts(study, chains, processes) if calibrating else []
    parts += [] if classifier is None else _classifier_parts(study, classifier, chains, processes)
    base = _PROCESS * (processes + (processes > 1)) * (device.type == "cpu")
    needed, setting = base + 8 * sum(size for size, *_ in parts), study.settings.sampler.max_memory_gb
    limit = available(device) if setting == "auto" else float(setting) * _GB
    if needed > limit:
        fewer = "sampler.workers = 1" if processes > 1 else "a larger limit, since no setting shrinks it"
        excess, large = needed - limit, []
        for size, what, remedy in sorted([*parts, (base / 8, "Python and its libraries", fewer)], reverse=True):
            if excess > 0:
                large.append(f"{8 * size / _GB:.3g} GB is for {what}: use {remedy}")
                excess -= 8 * size
        where = "is free" if setting == "auto" else "is allowed by sampler.max_memory_gb"
        advice = "\n".join(f"{line}." for line in large)
        if setting == "auto":
            advice += "\nTo try all the same, set sampler.max_memory_gb above the estimate."
        raise InputError(
            f"This job needs about {needed / _GB:.3g} GB of memory, and {limit / _GB:.3g} GB {where}.\n{advice}"
        )
    return math.ceil(10 * needed / _GB) / 10
