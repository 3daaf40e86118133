"""The files of a result folder that people and other programs read."""

import io
import json
import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from torchcal.errors import TorchcalError
from torchcal.files import atomically
from torchcal.mcmc.diagnostics import Row
from torchcal.mcmc.workers import Workers
from torchcal.report.logs import Logs
from torchcal.report.page import render
from torchcal.report.wave_logs import WaveLogs
from torchcal.results import folder as folders
from torchcal.results.base import BaseResult
from torchcal.results.outcome import Draws, Outcome
from torchcal.tables import write_csv

Files = dict[str, bytes | pd.DataFrame]
_DRAWS_PER_ROUND = 50
_TABLES = {
    "coupled": ("draws.csv", "posterior"),
    "ordinary": ("ignoring_failures.csv", "ignoring_failures"),
    "classifier": ("classifier.csv", "classifier"),
    "paper_classifier": ("paper_classifier.csv", "paper_classifier"),
}


class ExportError(TorchcalError):
    """Some of a result's files could not be made."""


def strict_json(value: Any) -> Any:
    """JSON has no NaN or infinity: they become null."""
    if isinstance(value, dict):
        return {key: strict_json(item) for key, item in value.items()}
    if isinstance(value, list):
        return [strict_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_report(result: BaseResult, path: Path) -> None:
    html = render(result)[0]
    with atomically(path) as partial:
        partial.write_text(html, encoding="utf-8")


def _dataset(chains: Draws) -> xr.Dataset:
    draws = chains.draws
    variables: dict[str, tuple[tuple[str, str], np.ndarray, dict[str, object]]] = {}
    for i, name in enumerate(chains.names):
        key = name.replace("/", "\N{DIVISION SLASH}")  # a slash would open a netCDF group
        whole = name in (*(chains.levels or ()), *(chains.whole or ()))
        variables[key] = (("chain", "draw"), draws[..., i].astype(np.int64 if whole else float), {"long_name": name})
        if levels := (chains.levels or {}).get(name):  # as the CF conventions have it, so that ArviZ sees numbers
            meanings = " ".join("_".join(level.split()) for level in levels)
            variables[key][2].update(flag_values=np.arange(len(levels)), flag_meanings=meanings)
    coordinates = {"chain": range(draws.shape[0]), "draw": range(draws.shape[1])}
    return xr.Dataset(variables, coordinates, {"inference_library": "torchcal"})


def export(result: BaseResult, folder: Path, replay: bool, workers: Workers | None = None) -> None:
    """Write every file. With `replay`, write the logs that a live job writes as it goes.

    A file that cannot be made does not keep the others from the user. But a shorter result is left whole.
    """
    files: Files = {}
    faults: dict[str, Exception] = {}
    pictures: dict[str, bytes] = {}

    @contextmanager
    def making(name: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            faults[name] = error

    stages = _stages(result.outcome)
    files |= {_TABLES[stage][0]: chains.frame() for stage, chains in stages.items()}
    if result.outcome.summary.comparison:
        files["comparison.csv"] = result.summary()
    if "coupled" in stages:
        with making("posterior.nc"):
            files["posterior.nc"] = _netcdf(stages)
    with making("report.html"):
        html, pictures = render(result, workers)
        files["report.html"] = html.encode()
    with making(folders.LOGS):
        _log(result, pictures, folder, replay)
    if isinstance(unwritable := faults.get(folders.LOGS), TorchcalError):
        raise unwritable
    with making(folders.SUMMARY):
        files[folders.SUMMARY] = (json.dumps(strict_json(result.details), indent=2, ensure_ascii=False) + "\n").encode()
    written = not faults or not (folder / folders.SUMMARY).exists()
    if written:
        _write(folder, files)
    if faults:
        causes = ", ".join(f"{name} ({error!r})" for name, error in faults.items())
        state = "written" if written else "as they were"
        raise ExportError(
            f"Could not make {causes}.\nThe other files in {folder} are {state}, and no draw is lost. Remove the "
            "cause, such as an outdated library, and use `torchcal resume`."
        ) from next(iter(faults.values()))


def _log(result: BaseResult, pictures: dict[str, bytes], folder: Path, replay: bool) -> None:
    outcome = result.outcome
    logs = Logs(folder / folders.LOGS)
    if campaign := result.campaign:
        WaveLogs(logs, [column.name for column in result.study.parameters]).update(campaign.stages(), campaign.runs)
    for stage, chains in _stages(outcome).items() if replay else ():
        _replay(logs, stage, chains)
    if outcome.coupled and not outcome.coupled.history:
        _log_derived(logs, outcome.coupled, outcome.summary.rows)
    if outcome.summary.classifier and (scores := outcome.summary.classifier.held_out):
        logs.scalars({f"held_out/{key}": getattr(scores, key) for key in ("auc", "brier", "log_loss")})
    logs.images(pictures)


def _stages(outcome: Outcome) -> dict[str, Draws]:
    return {stage: chains for stage in _TABLES if (chains := getattr(outcome, stage))}


def _write(folder: Path, files: Files) -> None:
    """The files take their places in order once all are written, so a full disk leaves a shorter result whole."""
    folders.announce(folder, files)
    with ExitStack() as stack:
        for name, content in reversed(files.items()):
            partial = stack.enter_context(atomically(folder / name))
            partial.write_bytes(content) if isinstance(content, bytes) else write_csv(content, partial)


def _netcdf(stages: dict[str, Draws]) -> bytes:
    """Made in memory: HDF5 does not survive a failed write to a full disk."""
    tree = xr.DataTree.from_dict({_TABLES[stage][1]: _dataset(chains) for stage, chains in stages.items()})
    buffer = io.BytesIO()
    tree.to_netcdf(buffer, engine="h5netcdf")
    return buffer.getvalue()


def _replay(logs: Logs, stage: str, chains: Draws) -> None:
    """A stage's rounds. Those beyond the draws that were kept have their rates, and no trace."""
    history = chains.history
    draws = chains.draws
    first = max((entry["iteration"] for entry in history if entry["warmup"]), default=0)
    done = 0
    for entry in history:
        reached = max(0, int(entry["iteration"] - first))
        logs.round(stage, entry, chains.names, draws[:, done:reached], int(first + done))
        done = reached


def _log_derived(logs: Logs, chains: Draws, rows: dict[str, Row]) -> None:
    """Coupled draws that were picked from the ordinary ones, and so had no rounds of their own."""
    draws = chains.draws
    for start in range(0, draws.shape[1], _DRAWS_PER_ROUND):
        some = draws[:, start : start + _DRAWS_PER_ROUND]
        logs.round("coupled", {"iteration": start + some.shape[1]}, chains.names, some)
    verdicts = {
        f"coupled/{key}/{name}": getattr(row, key) for name, row in rows.items() for key in ("r_hat", "ess_bulk")
    }
    logs.scalars(verdicts, draws.shape[1])
