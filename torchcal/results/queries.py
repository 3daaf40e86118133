"""Tables in, tables out: admissibility, predictions and the next runs, in native units."""

import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.stats import qmc
from torch import Tensor

from torchcal import host, randomness
from torchcal.analysis.design import choose_runs
from torchcal.calibration import predict as prediction
from torchcal.calibration.model import Model
from torchcal.calibration.weight import call_weight
from torchcal.classifiers.admissibility import Bank, spread_over
from torchcal.errors import InputError, TorchcalWarning
from torchcal.priors.space import parameter_space
from torchcal.study import Column, Study
from torchcal.study.columns import coordinates, decode
from torchcal.tables import RawTable, as_frame
from torchcal.tables.reading import as_array, as_table

MOST_SUGGESTIONS = 2000
_MOST_DESIGNS = 50
_PREDICTION_DRAWS = 400
_LEVELS = (0.05, 0.95)


def _is_fixed(column: Column) -> bool:
    return column.prior is not None and column.prior.kind == "fixed"


def _read(study: Study, table: Any, columns: Sequence[Column]) -> tuple[RawTable, pd.DataFrame]:
    """A table to read from, and a copy to add to. A bare array holds `columns` in order."""
    names = [column.name for column in columns if not _is_fixed(column)]
    if not isinstance(table, pd.DataFrame | Mapping | RawTable | str | os.PathLike) and not getattr(
        getattr(table, "dtype", None), "names", None
    ):
        array = as_array(table)
        array = array.reshape(-1, 1) if array.ndim < 2 and len(names) == 1 else np.atleast_2d(array)
        if array.ndim != 2 or array.shape[1] != len(names):
            raise InputError(f"An array of shape {array.shape} cannot be the columns {', '.join(names)}. Pass a table.")
        table = dict(zip(names, array.T, strict=True))
    raw = as_table(table, "table", names)
    if not len(raw):
        raise InputError(f"{raw.name} has no rows.")
    for note in raw.notes:
        warnings.warn(note, TorchcalWarning, stacklevel=5)
    if isinstance(table, pd.DataFrame):
        return raw, as_frame(table)
    frame = as_frame(raw)
    for column in columns:  # as they were understood, whatever their decimal mark
        if column.levels is None and _has(study, raw, column):
            frame.isetitem(raw.index(column.name), raw.complete_numbers(column.name))
    return raw, frame


def _has(study: Study, raw: RawTable, column: Column) -> bool:
    """A header may differ in case, but `T` does not stand for `t` in a study that has both."""
    index = raw.find(column.name)
    names = {each.name for each in (*study.inputs, *study.parameters)} | {output.name for output in study.outputs}
    return index is not None and raw.headers[index] not in names - {column.name}


def _encode(study: Study, raw: RawTable, columns: Sequence[Column], device: torch.device) -> Tensor:
    """Unit-cube coordinates. A fixed parameter that the table leaves out takes its value."""
    parts = [np.empty((len(raw), 0))]
    for column in columns:
        if column.prior is not None and _is_fixed(column) and not _has(study, raw, column):
            parts.append(column.to_unit(np.full(len(raw), column.prior.value)))
            continue
        parts.append(study.encode(raw, [column]))
        if not _has(study, raw, column):
            other = raw.headers[raw.index(column.name)]
            raise InputError(f'{raw.name} has no column "{column.name}": in this study "{other}" is another quantity.')
        if outside := int((np.abs(parts[-1] - 0.5) > 0.55).any(1).sum()):
            message = f'{raw.name}: "{column.name}" is outside [{column.low:g}, {column.high:g}] in {outside} of '
            warnings.warn(f"{message}{len(raw)} rows, which are extrapolated.", TorchcalWarning, stacklevel=4)
    return host.to_tensor(np.hstack(parts), device)


def _with(frame: pd.DataFrame, added: dict[str, np.ndarray]) -> pd.DataFrame:
    if replaced := [name for name in added if name in frame.columns]:
        warnings.warn(f"The table's own {', '.join(replaced)} is replaced.", TorchcalWarning, stacklevel=4)
    return pd.concat([frame.drop(columns=replaced), pd.DataFrame(added, index=frame.index)], axis=1)


def admissible(study: Study, bank: Bank | None, table: Any, device: torch.device) -> pd.DataFrame:
    """With no bank, no run failed, and everything is admissible."""
    raw, frame = _read(study, table, study.parameters)
    theta = _encode(study, raw, study.parameters, device)
    inputs = study.inputs if study.settings.classifier.depends_on_x is True else ()
    added = {"p_admissible": np.ones(len(raw)) if bank is None else host.to_numpy(bank.p_admissible(theta))}
    if all(_has(study, raw, column) for column in inputs):
        points = torch.cat([_encode(study, raw, inputs, device), theta], 1)
        added["p_success"] = np.ones(len(raw)) if bank is None else host.to_numpy(bank.p_success(points))
    return _with(frame, added)


def _known_noise(study: Study, raw: RawTable) -> np.ndarray:
    """A new measurement's sd, in scaled units: from the table's own column, or else as typical of the field."""
    scales = np.array([output.scale for output in study.outputs])
    known = ~np.isnan(study.field_noise)
    typical = np.sqrt(
        np.where(known, (study.field_noise / scales) ** 2, 0).sum(0) / np.where(known.any(0), known.sum(0), np.nan)
    )
    noise = np.tile(typical, (len(raw), 1))
    for j, output in enumerate(study.outputs):
        column = study.noise_columns.get(output.name)
        if column is not None and raw.find(column) is not None:
            noise[:, j] = raw.complete_numbers(column) / output.scale
            for position in np.flatnonzero(noise[:, j] < 0)[:1]:
                raise InputError(f"{raw.where(position, column)}: a noise sd cannot be negative.")
        elif column is not None:
            message = (
                f'{raw.name} has no column "{column}", so {output.name} gets the field\'s root-mean-square noise sd.'
            )
            warnings.warn(message, TorchcalWarning, stacklevel=4)
    return noise


def predict(
    study: Study, model: Model, values: Tensor, table: Any, what: str, draws: int = _PREDICTION_DRAWS
) -> pd.DataFrame:
    """`values` are posterior draws of all the model's values."""
    if what not in prediction.KINDS:
        raise InputError(f'Cannot predict "{what}". Choose from {", ".join(prediction.KINDS)}.')
    if table is None and study.inputs:
        raise InputError(f"Give a table with the inputs {', '.join(column.name for column in study.inputs)}.")
    raw, frame = _read(study, {"row": [1]} if table is None else table, study.inputs)
    x = _encode(study, raw, study.inputs, model.device)
    given = [column for column in study.parameters if _has(study, raw, column)]
    at_parameters = what == "simulator" and not all(map(_is_fixed, given))
    if at_parameters:
        x = torch.cat([x, _encode(study, raw, study.parameters, model.device)], 1)
    elif given:
        message = f'"{what}" averages over the posterior, and ignores the table\'s parameters.'
        warnings.warn(f'{message} "simulator" uses them, if it is given every free one.', TorchcalWarning, stacklevel=3)
    noise = _known_noise(study, raw) if what == "measurement" else np.zeros((len(raw), len(study.outputs)))
    values = values[
        randomness.spread(len(values), min(len(values), draws // 4 if at_parameters else draws), model.device)
    ]
    size = max(1, 2**23 // (len(values) * len(study.outputs)))
    parts = []
    for some, own_noise in zip(x.split(size), host.to_tensor(noise, model.device).split(size), strict=True):
        if at_parameters:
            parts.append(prediction.emulate(model, values, some).summary(_LEVELS))
        else:
            parts.append(prediction.summarise(model, values, some, what, own_noise, _LEVELS))
    figures = host.to_numpy(torch.cat(parts, 1))
    added = {}
    for j, output in enumerate(study.outputs):
        for row, suffix in enumerate(("mean", "sd", "q05", "q95")):
            centre = 0.0 if suffix == "sd" or what == "discrepancy" else output.centre
            added[f"{output.name}_{suffix}"] = centre + output.scale * figures[row, :, j]
    return _with(frame.iloc[:, :0] if table is None else frame, added)


def _allowed(study: Study, points: Tensor) -> Tensor:
    """Whether the user's weight is above 0 at each of `n x (inputs, parameters)` points of the unit cube."""
    if study.weight is None or "weight" in study.missing_objects:
        return points.new_ones(len(points), dtype=torch.bool)
    study.require_objects("parameters.")
    theta = points[:, study.run_x.shape[1] :]
    return call_weight(study.weight, parameter_space(study.parameters, points.device), theta) > 0


def _possible(columns: Sequence[Column], points: Tensor) -> Tensor:
    """The nearest points that discrete and joint priors allow."""
    if not any(column.prior and (column.prior.discrete or column.prior.joint) for column in columns):
        return points
    values = decode(columns, host.to_numpy(points))
    return host.to_tensor(np.hstack([column.to_unit(values[column.name]) for column in columns]), points.device)


def _candidates(study: Study, design: qmc.QMCEngine, size: int, device: torch.device) -> Tensor:
    """`size` points that fill the space. The design goes on until the weight allows them all, or for long enough."""
    columns = [*study.inputs, *study.parameters]
    allowed = []
    for _ in range(_MOST_DESIGNS):
        points = host.to_tensor(spread_over(columns, design.random(size)), device)
        for column, own in zip(columns, coordinates(columns), strict=True):
            if column.prior is not None and _is_fixed(column):
                points[:, own] = float(column.to_unit([column.prior.value])[0, 0])
        points = _possible(columns, points)
        keep = _allowed(study, points)
        allowed.append(points[keep])
        if (lacking := size - sum(map(len, allowed))) <= 0:
            return torch.cat(allowed)[:size]
    return torch.cat([points[~keep][:lacking], *allowed])  # first, where draws of the posterior take their place


def require_suggestions(count: Any) -> int:
    if isinstance(count, bool) or not isinstance(count, int | np.integer) or not 1 <= count <= MOST_SUGGESTIONS:
        raise InputError(
            f"The number of runs to suggest must be a whole number from 1 to {MOST_SUGGESTIONS}, not {count}."
        )
    return int(count)


def suggest(study: Study, bank: Bank, theta: Tensor | None, count: int, seed: int) -> pd.DataFrame:
    """`theta` are draws of the ordinary posterior on the unit cube, if there is one."""
    count = require_suggestions(count)
    if "weight" in study.missing_objects:
        message = "The study's weight was not passed again, so these runs may lie where it is 0. Open the "
        warnings.warn(f'{message}result with load(DIR, objects={{"weight": ...}}).', TorchcalWarning, stacklevel=4)
    device = bank.x.device
    columns = [*study.inputs, *study.parameters]
    size = max(4096, 8 * count)
    generator = randomness.stream(device, seed, "suggest", len(study.success))
    inputs = study.run_x.shape[1]
    design = qmc.Halton(len(columns), seed=randomness.derive_seed(seed, "candidates", len(study.success)))
    candidates = _candidates(study, design, size, device)
    first = inputs - bank.x.shape[1]
    reference = None
    if theta is not None:
        low = candidates[:, inputs:].amin(0)
        high = candidates[:, inputs:].amax(0)
        near = theta[randomness.integers(generator, len(theta), size // 2)]
        near = near + 0.3 * theta.std(0) * randomness.normal(generator, *near.shape)
        candidates[: size // 2, inputs:] = _possible(study.parameters, near.clamp(low, high))
        rows = randomness.categorical(generator, bank.weights.log().expand(1500, -1))
        reference = torch.cat([bank.x[rows], theta[randomness.spread(len(theta), 1500, device)]], 1)
    candidates = candidates[_allowed(study, candidates)]
    if len(candidates) < count:
        raise InputError(
            f"The weight allows only {len(candidates):,} of the points that were tried, and {count:,} runs were asked "
            "for. Narrow the parameters' bounds to where it is above 0."
        )
    chosen = choose_runs(bank, candidates[:, first:], count, reference, generator)
    # Where the classifier ignores the inputs, they fill their space, for the emulator's sake.
    points = host.to_numpy(torch.cat([candidates[:count, :first], candidates[chosen, first:]], 1))
    return pd.DataFrame(decode(columns, points))
