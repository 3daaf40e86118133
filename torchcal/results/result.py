"""What a job returns, and what a result folder opens as."""

import copy
import os
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcal import host
from torchcal.classifiers.admissibility import Bank
from torchcal.errors import InputError
from torchcal.mcmc.store import Store
from torchcal.results import folder as folders
from torchcal.results import queries
from torchcal.results.fitted import Fitted, choose_device, stored_study
from torchcal.study import Study

PathLike = str | os.PathLike[str]


def draws_frame(chains: Mapping[str, Any]) -> pd.DataFrame:
    """`chain`, `draw` and one column for each name, from a `chains x draws x names` array."""
    count, length, size = chains["draws"].shape
    frame = pd.DataFrame(chains["draws"].reshape(count * length, size).copy(), columns=chains["names"])
    frame.insert(0, "chain", np.repeat(np.arange(count), length))
    frame.insert(1, "draw", np.tile(np.arange(length), count))
    return frame


class Result:
    """The outcome of `calibrate`, `classify` or `compare`. Everything is in native units.

    Attributes:
        study: the study, with every "auto" resolved.
    """

    def __init__(self, store: Store, objects: Mapping[str, Any] | None = None) -> None:
        self._store, self._outcome = store, store.get("outcome")
        self.study: Study = stored_study(store, objects).with_settings(self._outcome["choices"])
        self._fitted = Fitted(self.study, store)

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        return f"<Result of {self._outcome['kind']}, {state}, with {len(self.warnings)} warnings>"

    @property
    def details(self) -> dict[str, Any]:
        """What summary.json holds."""
        details: dict[str, Any] = copy.deepcopy(self._outcome["summary"])
        return details

    @property
    def converged(self) -> bool:
        return bool(self._outcome["summary"]["converged"])

    @property
    def warnings(self) -> list[str]:
        return list(self._outcome["summary"]["warnings"])

    def _part(self, name: str, wanted: str) -> Any:
        if name in self._outcome:
            return self._outcome[name]
        kind, of_classifier = self._outcome["kind"], name in ("classifier", "bank", "informativeness")
        if of_classifier and self.study.success.all():
            raise InputError(f"No run failed, so this result has no classifier, and no {wanted}.")
        if of_classifier and kind == "calibrate":
            raise InputError(f'sampler.coupling = "none" fits no classifier, so this result has no {wanted}.')
        advice = (
            "`compare`"
            if name == "comparison"
            else "`classify` or `run`"
            if name in ("classifier", "bank")
            else "`run`"
        )
        raise InputError(f"This result is from `{kind}`, and has no {wanted}. Use {advice} for that.")

    @property
    def draws(self) -> pd.DataFrame:
        """The coupled posterior: `chain`, `draw`, the parameters, then the sampled hyperparameters."""
        return draws_frame(self._part("coupled", "posterior of the parameters"))

    @property
    def ignoring_failures(self) -> pd.DataFrame:
        """The same columns for the ordinary calibration."""
        return draws_frame(self._part("ordinary", "posterior of the parameters"))

    @property
    def classifier_draws(self) -> pd.DataFrame:
        """`chain`, `draw` and the classifier's hyperparameters."""
        return draws_frame(self._part("classifier", "classifier draws"))

    @property
    def weights(self) -> pd.DataFrame:
        """The ordinary draws that are B's columns, with their resampling weight `p_admissible`.

        `plug_in` says whether the plug-in shortcut keeps the draw.
        """
        measured = self._part("informativeness", "resampling weights")
        frame = self.ignoring_failures.iloc[measured["index"]].reset_index(drop=True)
        return frame.assign(p_admissible=measured["column_means"], plug_in=measured["plug_in"])

    @property
    def row_means(self) -> np.ndarray:
        """For each realisation of the classifier, the share of the ordinary posterior that it admits."""
        return np.array(self._part("informativeness", "matrix B")["row_means"])

    def summary(self, hyperparameters: bool = False) -> pd.DataFrame:
        """One row for each parameter, with and without the failures.

        For `classify` the rows are the classifier's hyperparameters, and for `compare` the ranked classifiers.
        """
        details = self._outcome["summary"]
        if "comparison" in details:
            return pd.DataFrame(details["comparison"])
        if "parameters" not in details:
            return pd.DataFrame.from_dict(details["classifier"].get("hyperparameters", {}), orient="index")
        rows = details["parameters"] | (details["hyperparameters"] if hyperparameters else {})
        table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("parameter")
        ordinary = pd.DataFrame.from_dict(details["ignoring_failures"], orient="index")
        return table.join(ordinary[["mean", "sd", "q05", "q50", "q95"]].add_suffix("_ignoring_failures"))

    def sensitivity(self) -> pd.DataFrame:
        """First-order and total Sobol indices with 90% intervals, for each output and for "(failure)"."""
        found = self._outcome["summary"].get("sensitivity", {})
        targets = found.get("outputs", {}) | ({"(failure)": found["failure"]} if "failure" in found else {})
        if not targets:
            self._part("bank", "Sobol indices")
        return pd.DataFrame(
            [{"target": t, "column": c, **own} for t, rows in targets.items() for c, own in rows.items()]
        )

    def leave_one_out(self) -> pd.DataFrame:
        """Each successful run's `row`, its outputs, and `<output>_mean` and `_sd` as predicted from the others.

        A sparse emulator predicts a random sample of them, and the rest get NaN.
        """
        predicted, study = self._part("emulator_check", "emulator"), self.study
        columns = {"row": study.run_rows[study.success]}
        for j, output in enumerate(study.outputs):
            columns[output.name] = study.run_y[study.success, j]
            columns |= {f"{output.name}_{key}": predicted[key][:, j] for key in ("mean", "sd")}
        return pd.DataFrame(columns)

    @cached_property
    def _bank(self) -> Bank:
        return self._fitted.bank(self._part("bank", "boundary of the failures"))

    def _values(self, ignoring_failures: bool) -> Tensor:
        """All the model's values, for each draw."""
        draws = self._part("ordinary" if ignoring_failures else "coupled", "posterior to predict from")["draws"]
        model = self._fitted.model
        return model.values_of(host.to_tensor(draws.reshape(-1, draws.shape[-1]), model.device))

    @torch.no_grad()
    def admissible(self, table: Any) -> pd.DataFrame:
        """The table with `p_admissible`, and with `p_success` if it has all the classifier's columns."""
        bank = None if self.study.success.all() else self._bank
        return queries.admissible(self.study, bank, table, self._store.device)

    @torch.no_grad()
    def predict(self, table: Any = None, what: str = "reality", ignoring_failures: bool = False) -> pd.DataFrame:
        """The table with `<output>_mean`, `_sd`, `_q05` and `_q95`. A study with no inputs needs no table.

        `what` is "simulator", "discrepancy", "reality" (their sum) or "measurement" (reality plus noise).
        If the table has the parameters' columns, "simulator" is the emulator at those values.
        """
        values = self._values(ignoring_failures)
        return queries.predict(self.study, self._fitted.model, values, table, what)

    @torch.no_grad()
    def suggest(self, runs: int, seed: int | None = None) -> pd.DataFrame:
        """The next simulator runs, most useful first, for finding the boundary of the failures."""
        bank, theta = self._bank, None
        if "ordinary" in self._outcome:
            draws, study = self.ignoring_failures, self.study
            fixed = {c.name: c.prior.value for c in study.parameters if c.prior and c.prior.kind == "fixed"}
            theta = host.to_tensor(
                np.hstack([c.to_unit(draws.assign(**fixed)[c.name]) for c in study.parameters]), bank.x.device
            )
        return queries.suggest(
            self.study, bank, theta, runs, self.study.settings.sampler.seed if seed is None else seed
        )

    def report(self, path: PathLike) -> None:
        """Write the report, as one HTML file."""
        from torchcal.report.export import write_report

        write_report(self, Path(path))

    def save(self, folder: PathLike, force: bool = False) -> None:
        """Write a result folder. One that holds a result already is replaced only with `force`."""
        from torchcal.report.export import export

        folder = Path(folder)
        with folders.locked(folder):
            work = folders.claim(folder, force)
            saved = Store(work / folders.STATE)
            try:
                self._store.copy_to(saved)
                export(self, work, replay=True)
                folders.seal(saved, self._outcome["revision"])
            except BaseException:
                folders.discard(work)
                raise
            folders.commit(folder, work)


def load(folder: PathLike, objects: Mapping[str, Any] | None = None, device: str = "auto") -> Result:
    """Open a result folder. Nothing in it is unpickled.

    Args:
        objects: your own kernels, priors, weight or plugin, by the names in `result.study.missing_objects`.
            Without them the draws and summary still open.
        device: where predictions are computed, whichever device the job ran on.
    """
    folder = Path(folder)
    store = folders.open_state(folder)
    if "outcome" not in store:
        raise InputError(f"The job in {folder} has not finished. Continue it with `torchcal resume {folder}`.")
    return Result(store.detached(choose_device(device)), objects)
