"""A finished job's data, and the questions that it answers."""

from collections.abc import Mapping
from dataclasses import asdict
from functools import cached_property
from typing import Any, Literal, TypeVar

import numpy as np
import pandas as pd
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchcal import host
from torchcal.calibration.model import Model
from torchcal.classifiers.admissibility import Bank
from torchcal.emulator.fitted import FittedEmulator
from torchcal.errors import InputError
from torchcal.mcmc.diagnostics import Row
from torchcal.mcmc.store import Store
from torchcal.planning.waves import next_wave
from torchcal.records import to_tree
from torchcal.registry import ACQUISITIONS, CLASSIFIERS
from torchcal.results import declarations, plugins, queries, stored
from torchcal.results.campaign import Campaign
from torchcal.study import Study

Part = TypeVar("Part")


class CheckResult(dict[str, bool | str]):
    """A plain dict, whose "ok" and "message" are attributes too."""

    @property
    def ok(self) -> bool:
        return bool(self["ok"])

    @property
    def message(self) -> str:
        return str(self["message"])


def _table(rows: Mapping[str, Row] | None) -> pd.DataFrame:
    return pd.DataFrame.from_dict(to_tree(rows or {}), orient="index")


class BaseResult:
    """Everything is in native units. Members that are marked internal are for the report and the exports.

    Args:
        emulator: the stored one, if it is at hand.

    Attributes:
        study: the study, with every "auto" resolved.
        outcome: internal. What the job found.
    """

    def __init__(
        self, store: Store, objects: Mapping[str, Any] | None = None, emulator: FittedEmulator | None = None
    ) -> None:
        self._store = store
        self._emulator = emulator
        self.outcome = stored.read_outcome(store)
        self.study: Study = stored.read_job(store).open(objects).with_settings(self.outcome.choices)

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        state += {None: "", True: ", trustworthy", False: ", NOT trustworthy"}[self.trustworthy]
        return f"<Result of {self.outcome.kind}, {state}, with {len(self.warnings)} warnings>"

    @property
    def details(self) -> dict[str, Any]:
        """What summary.json holds."""
        return dict(to_tree(self.outcome.summary))

    @property
    def converged(self) -> bool:
        return self.outcome.summary.converged

    @property
    def trustworthy(self) -> bool | None:
        """Whether every check is ok. None for a result that was made before there were checks."""
        return self.outcome.summary.trustworthy

    @property
    def checks(self) -> dict[str, CheckResult]:
        """The checks that apply, by name, as summary.json holds them."""
        return {name: CheckResult(to_tree(check)) for name, check in (self.outcome.summary.checks or {}).items()}

    @property
    def warnings(self) -> list[str]:
        return list(self.outcome.summary.warnings)

    def need(self, part: Part | None, wanted: str, of: Literal["model", "classifier", "both"] = "model") -> Part:
        """Internal. A part of the outcome, or else an error that says why the job did not compute it."""
        if part is not None:
            return part
        if of != "model" and self.study.success.all():
            raise InputError(f"No run failed, so this result has no classifier, and no {wanted}.")
        if of != "model" and self.outcome.kind == "calibrate":
            raise InputError(f'sampler.coupling = "none" fits no classifier, so this result has no {wanted}.')
        advice = "`classify` or `run`" if of == "classifier" else "`run`"
        raise InputError(f"This result is from `{self.outcome.kind}`, and has no {wanted}. Use {advice} for that.")

    @property
    def device(self) -> torch.device:
        """Internal. Where queries are computed."""
        return torch.device(self._store.device)

    @cached_property
    def campaign(self) -> Campaign | None:
        """Internal. The campaign that made the runs, if one did."""
        return stored.read_campaign(self._store)

    @property
    def runs(self) -> pd.DataFrame:
        """A campaign's table of runs, as in its runs.csv."""
        if self.campaign is None:
            raise InputError("No campaign made this result's runs. They are in the study's own table.")
        return pd.DataFrame(self.campaign.table)

    @cached_property
    def model(self) -> Model:
        """Internal. The calibration's model, with its fitted emulator."""
        self.study.require_objects("emulator.", "discrepancy.", "parameters.", "outputs.")
        self.study.require_objects(*(f"hyperparameters.{part}." for part in ("emulator", "discrepancy", "noise")))
        plugins.require_plugins(self._store, self.study, plugins.OF_MODEL)
        with torch.no_grad():
            emulator = self._emulator or stored.read_emulator(self._store, self.study)
            return Model(self.study, emulator, stored.read_sites(self._store))

    @cached_property
    def bank(self) -> Bank:
        """Internal. The classifier's realisations."""
        name = self.need(self.outcome.bank, "boundary of the failures", "classifier")
        self.study.require_objects("classifier.", "hyperparameters.classifier.")
        plugins.require_plugins(self._store, self.study, [CLASSIFIERS])
        return stored.read_bank(self._store, name, self.study, stored.read_classifier(self._store, self.study))

    def values(self, ignoring_failures: bool = False) -> Tensor:
        """Internal. All the model's values, for each draw."""
        part = self.outcome.ordinary if ignoring_failures else self.outcome.coupled
        own = self.need(part, "posterior to predict from")
        draws = own.draws if own.log_weights is None else np.concatenate([own.draws, own.log_weights], -1)
        return self.model.values_of(host.to_tensor(draws.reshape(-1, draws.shape[-1]), self.device))

    @property
    def draws(self) -> pd.DataFrame:
        """The coupled posterior: `chain`, `draw`, the parameters, then the sampled hyperparameters."""
        return self.need(self.outcome.coupled, "posterior of the parameters").frame()

    @property
    def ignoring_failures(self) -> pd.DataFrame:
        """The same columns for the ordinary calibration."""
        return self.need(self.outcome.ordinary, "posterior of the parameters").frame()

    @property
    def classifier_draws(self) -> pd.DataFrame:
        """`chain`, `draw` and the classifier's hyperparameters."""
        return self.need(self.outcome.classifier, "classifier draws", "classifier").frame()

    @property
    @torch.no_grad()
    def kernels(self) -> dict[str, Kernel]:
        """The fitted "emulator", "discrepancy" and "classifier" kernels that it has, on the unit cube.

        Sampled hyperparameters are at their posterior medians. With several outputs, or principal components, a kernel
        has a batch entry for each. They are copies, and changing them changes nothing in the result.
        """
        kernels: dict[str, Kernel] = {}
        if self.outcome.coupled is not None:
            kernels |= declarations.model_kernels(self.model, self.values())
        if self.outcome.classifier is not None:
            kernels |= declarations.classifier_kernels(self.bank.classifier, self.outcome.classifier)
        return kernels

    @property
    def priors(self) -> dict[str, Any]:
        """Each sampled quantity's prior, as a Pyro distribution in the units of its draws.

        The names are the columns of `draws`, and those of `classifier_draws` after "classifier.".
        """
        priors: dict[str, Any] = {}
        if self.outcome.coupled is not None:
            priors |= declarations.model_priors(self.model)
        if self.outcome.classifier is not None:
            priors |= declarations.classifier_priors(self.bank.classifier)
        return priors

    @property
    def weights(self) -> pd.DataFrame:
        """The ordinary draws that are B's columns, with their resampling weight `p_admissible`.

        `plug_in` says whether the plug-in shortcut keeps the draw.
        """
        measured = self.need(self.outcome.informativeness, "resampling weights", "both")
        frame = self.ignoring_failures.iloc[measured.index].reset_index(drop=True)
        return frame.assign(p_admissible=measured.column_means, plug_in=measured.plug_in)

    @property
    def row_means(self) -> np.ndarray:
        """For each realisation of the classifier, the share of the ordinary posterior that it admits."""
        return np.array(self.need(self.outcome.informativeness, "matrix B", "both").row_means)

    def summary(self, hyperparameters: bool = False) -> pd.DataFrame:
        """One row for each parameter, with and without the failures.

        For `classify` the rows are the classifier's hyperparameters, and for `compare` the ranked classifiers.
        """
        summary = self.outcome.summary
        if summary.comparison is not None:
            return pd.DataFrame(to_tree(summary.comparison))
        if summary.parameters is None:
            return _table(summary.classifier.hyperparameters if summary.classifier else None)
        table = _table(summary.rows if hyperparameters else summary.parameters).rename_axis("parameter")
        ordinary = _table(summary.ignoring_failures)
        shown = ordinary.columns.drop(["r_hat", "ess_bulk", "ess_tail"])
        return table.join(ordinary[shown].add_suffix("_ignoring_failures"))

    def sensitivity(self) -> pd.DataFrame:
        """First-order and total Sobol indices with 90% intervals, for each output and for "(failure)"."""
        found = self.need(self.outcome.summary.sensitivity, "Sobol indices", "classifier")
        targets = (found.outputs or {}) | ({"(failure)": found.failure} if found.failure else {})
        return pd.DataFrame(
            [{"target": t, "column": c, **asdict(own)} for t, rows in targets.items() for c, own in rows.items()]
        )

    def leave_one_out(self) -> pd.DataFrame:
        """Each successful run's `row`, its outputs, and `<output>_mean` and `_sd` as predicted from the others.

        A sparse emulator predicts a random sample of them, and the rest get NaN.
        """
        predicted = self.need(self.outcome.emulator_check, "emulator")
        study = self.study
        columns = {"row": study.run_rows[study.success]}
        for j, output in enumerate(study.outputs):
            columns[output.name] = study.run_y[study.success, j]
            columns |= {f"{output.name}_mean": predicted.mean[:, j], f"{output.name}_sd": predicted.sd[:, j]}
        return pd.DataFrame(columns)

    @torch.no_grad()
    def admissible(self, table: Any) -> pd.DataFrame:
        """The table with `p_admissible`, and with `p_success` if it has all the classifier's columns."""
        bank = None if self.study.success.all() else self.bank
        return queries.admissible(self.study, bank, table, self.device)

    @torch.no_grad()
    def predict(self, table: Any = None, what: str = "reality", ignoring_failures: bool = False) -> pd.DataFrame:
        """The table with `<output>_mean`, `_sd`, `_q05` and `_q95`. A study with no inputs needs no table.

        `what` is "simulator", "discrepancy", "reality" (their sum) or "measurement" (reality plus noise).
        If the table has the parameters' columns, "simulator" is the emulator at those values.
        """
        values = self.values(ignoring_failures)
        return queries.predict(self.study, self.model, values, table, what)

    @torch.no_grad()
    def suggest(self, runs: int, seed: int | None = None, purpose: str | None = None) -> pd.DataFrame:
        """The next simulator runs, most useful first.

        Args:
            purpose: "boundary" finds the boundary of the failures, and is the default if any run failed.
                "posterior" gives a campaign's next wave.
        """
        seed = self.study.settings.sampler.seed if seed is None else seed
        if purpose not in (None, "boundary", "posterior"):
            raise InputError(f'Runs cannot be suggested for "{purpose}". Choose "boundary" or "posterior".')
        if purpose == "posterior" or (purpose is None and self.study.success.all() and self.outcome.coupled):
            self.need(self.outcome.coupled, "posterior to suggest runs for")
            self.study.require_objects("campaign.")
            plugins.require_plugins(self._store, self.study, [*plugins.OF_MODEL, ACQUISITIONS])
            study = self.study.with_settings({"sampler.device": str(self.device)})
            return next_wave(study, queries.require_suggestions(runs), seed)
        bank = self.bank
        theta = None
        if self.outcome.ordinary is not None:
            draws = self.ignoring_failures
            study = self.study
            fixed = {c.name: c.prior.value for c in study.parameters if c.prior and c.prior.kind == "fixed"}
            theta = host.to_tensor(
                np.hstack([c.to_unit(draws.assign(**fixed)[c.name]) for c in study.parameters]), bank.x.device
            )
        return queries.suggest(self.study, bank, theta, runs, seed)
