"""What a job returns, and what a result folder opens as."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from torchcal.devices import choose_device
from torchcal.errors import InputError
from torchcal.mcmc.store import Store
from torchcal.results import folder as folders
from torchcal.results import stored
from torchcal.results.base import BaseResult
from torchcal.simulators.ledger import TABLE, write_file
from torchcal.simulators.table import as_csv

PathLike = str | os.PathLike[str]


class Result(BaseResult):
    """The outcome of `calibrate`, `classify` or `compare`: its data and queries, and the ways to write it out."""

    def report(self, path: PathLike) -> None:
        """Write the report, as one HTML file."""
        from torchcal.report.export import write_report

        write_report(self, Path(path))

    def save(self, folder: PathLike, force: bool = False) -> None:
        """Write a result folder. One that holds a result already is replaced only with `force`."""
        from torchcal.report.export import ExportError, export

        folder = Path(folder)
        with folders.locked(folder):
            work = folders.claim(folder, force)
            saved = Store(work / folders.STATE)
            try:
                self._store.copy_to(saved)
                export(self, work, replay=True)
                if self.campaign is not None and not os.path.lexists(folder / TABLE):
                    write_file(folder / TABLE, as_csv(self.runs))
                stored.seal(saved, self.outcome.revision)
            except BaseException as error:
                if work != folder or not isinstance(error, ExportError):
                    folders.discard(work)
                raise
            folders.commit(folder, work)


def load(folder: PathLike, objects: Mapping[str, Any] | None = None, device: str | torch.device = "auto") -> Result:
    """Open a result folder. Nothing in it is unpickled.

    Args:
        objects: your own kernels, priors, weight or plugin, by the names in `result.study.missing_objects`.
            Without them the draws and summary still open.
        device: where predictions are computed, whichever device the job ran on.
    """
    folder = Path(folder)
    store = folders.open_state(folder)
    if stored.OUTCOME not in store:
        folders.require_no_campaign_under_way(folder)
        raise InputError(f"The job in {folder} has not finished. Continue it with `torchcal resume {folder}`.")
    return Result(store.detached(choose_device(device)), objects)
