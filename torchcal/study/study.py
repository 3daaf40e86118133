"""A validated study: the runs, the measurements, the priors and the settings."""

import copy
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from torchcal.errors import InputError
from torchcal.study import payload, requirements
from torchcal.study.assembly.assemble import assemble
from torchcal.study.assembly.extend import extend
from torchcal.study.columns import Column, encode
from torchcal.study.data import StudyData
from torchcal.study.kinds import Kinds, sort_failures
from torchcal.study.schema.entries import Transform
from torchcal.study.schema.missing import MissingObject, missing_objects_error
from torchcal.study.schema.paper import PAPER_TRANSFORM, parse_model
from torchcal.study.schema.settings import EMULATOR_SOURCES, MANY_COLUMNS, SECTIONS, build_settings
from torchcal.study.schema.simulator import parse_campaign, parse_simulator
from torchcal.study.schema.studyfile import read_study_file
from torchcal.study.schema.validation import given_keys
from torchcal.study.screening.design import screen_design
from torchcal.study.screening.runs import screen_runs
from torchcal.study.screening.verdict import ScreeningVerdict
from torchcal.study.slices import is_table, slice_from_field, slice_from_table
from torchcal.tables.reading import as_frame, as_table
from torchcal.wording import count, quote, suggest

if TYPE_CHECKING:
    import pandas as pd


def plugin_section(given: Any) -> Mapping[str, Any]:
    """A section's keys, from those or from a bare plugin's name or class."""
    if given is None:
        return {}
    return given if isinstance(given, Mapping) else {"name": given}


class Study(StudyData):
    """Simulator runs, some of them failed, with the measurements and priors to calibrate them by.

    The keywords mirror the study file (see docs/study-file.md). Everything is in native units, and is
    copied: the caller's arrays are never changed. Bad input raises `InputError`, and doubtful input adds
    to `warnings`.

    Args:
        runs: One row per run: a DataFrame, a mapping of arrays or tensors, or a path; or a list of them.
            A campaign needs none.
        field: One row per measurement, in the same forms.
        inputs: The paper's x: a list of column names, or a mapping from names to entries.
        parameters: The paper's t, likewise. An entry may be a scalar Pyro distribution.
        outputs: The paper's y, likewise. A name may hold `*`. An entry's `noise` may be a likelihood's name or class,
            or a function from the true value to a Pyro distribution.
        joint_priors: A list of mappings, each with `parameters` and a `prior`, which may be a Pyro distribution with
            one event dimension.
        id: The column that names a run, on which tables are joined.
        lost: `{"column": ..., "values": [...]}`, for runs that say nothing either way.
        success: `{"column": ..., "values": [...]}`, the name of a true/false column, or one flag per run.
        reason: The column that says why each failed run failed. Each common kind gets a classifier of its own.
        max_missing: A run that lacks more outputs than this has failed.
        noise_covariance: Of one field row's errors: a table with the outputs as columns, or a matrix in their order.
        hyperparameters: Priors in scaled units, by names such as `"emulator.length"`.
        discrepancy, admissibility, sampler: Mappings like the study file's sections.
        emulator, classifier: The same, or a plugin's name or class. The emulator's mapping may also have a `model`
            or a `function` of your own: see docs/emulators.md.
        weight: A function from a dict of native parameter tensors to a weight that multiplies the prior.
        simulator: A mapping like the study file's section, or the function itself. Only a campaign calls it.
        campaign: A mapping like the study file's section.
        title: For the report.
        model: "paper" makes every "auto" that chooses a model take the paper's.
    """

    def __init__(
        self,
        *,
        runs: Any = None,
        field: Any = None,
        inputs: Any = None,
        parameters: Any = None,
        outputs: Any = None,
        joint_priors: Any = None,
        id: str | None = None,
        success: Any = None,
        lost: Mapping[str, Any] | None = None,
        reason: str | None = None,
        max_missing: int = 0,
        noise_covariance: Any = None,
        hyperparameters: Mapping[str, Any] | None = None,
        emulator: Mapping[str, Any] | str | type | None = None,
        discrepancy: Mapping[str, Any] | None = None,
        classifier: Mapping[str, Any] | str | type | None = None,
        admissibility: Mapping[str, Any] | None = None,
        sampler: Mapping[str, Any] | None = None,
        weight: Any = None,
        simulator: Any = None,
        campaign: Mapping[str, Any] | None = None,
        title: str | None = None,
        model: str | None = None,
    ) -> None:
        if title is not None and not isinstance(title, str):
            raise InputError(f"title: {quote(title)} is not text.\nPut it in quotation marks, above the first section.")
        if weight is not None and not callable(weight):
            raise InputError(f"weight: {quote(weight)} is not a function.\nPass one that takes a dict of tensors.")
        data = assemble(
            runs=runs,
            field=field,
            inputs=inputs,
            parameters=parameters,
            outputs=outputs,
            joint_priors=joint_priors,
            id=id,
            success=success,
            lost=lost,
            reason=reason,
            max_missing=max_missing,
            noise_covariance=noise_covariance,
            hyperparameters=hyperparameters,
        )
        super().__init__(**vars(data) | {"weight": weight})
        self.title = title
        self.model = parse_model(model)
        self.simulator = parse_simulator(simulator)
        self.campaign = parse_campaign(campaign)
        sections = (plugin_section(emulator), discrepancy, plugin_section(classifier), admissibility, sampler)
        self._configure(dict(zip(SECTIONS, sections, strict=True)))
        self._warn_of_faults()

    @classmethod
    def from_file(cls, path: str | os.PathLike[str], overrides: Iterable[str] = ()) -> Self:
        """Read a study file, with `section.key=value` strings that override it."""
        try:
            keywords, notes = read_study_file(path, overrides)
            study = cls(**keywords)
        except InputError as error:
            name = Path(path).name
            if str(error).startswith((name, str(Path(path)))):
                raise
            raise InputError(f"{name}: {error}") from None
        study.warnings[:0] = notes
        study.recipe = replace(study.recipe, warnings=(*notes, *study.recipe.warnings))
        return study

    def with_settings(self, changes: Mapping[str, Any]) -> Self:
        """A copy with some settings changed, such as `{"sampler.seed": 1}`.

        Another classifier or emulator takes the place of the former one, and leaves its own options behind.
        """
        sections = self.settings.given()
        if changes.get("classifier.name", self.settings.classifier.name) != self.settings.classifier.name:
            for option in self.settings.classifier.model_extra or ():
                del sections["classifier"][option]
        former = self.settings.emulator
        if any(
            changes.get(f"emulator.{key}", getattr(former, key)) != getattr(former, key) for key in EMULATOR_SOURCES
        ):
            for key in (*EMULATOR_SOURCES, *(former.model_extra or ())):
                sections["emulator"].pop(key, None)
        changes = dict(changes)
        model = parse_model(changes.pop("model", self.model))
        running: dict[str, dict[str, object]] = {"simulator": {}, "campaign": {}}
        for dotted, value in changes.items():
            section, _, key = dotted.partition(".")
            if section in running and key:
                running[section][key] = value
                continue
            if section not in SECTIONS or not key:
                known = [f"{name}.{key}" for name, values in self.settings for key, _ in values]
                raise InputError(f"{dotted} is not a setting that can be changed here.\n{suggest(dotted, known)}")
            sections[section][key] = value
        study = copy.copy(self)
        study.warnings = list(self.warnings)
        study.model = model
        study._configure(sections)
        if running["simulator"]:
            study.simulator = parse_simulator(given_keys(self.simulator) | running["simulator"])
        study.campaign = parse_campaign(given_keys(self.campaign) | running["campaign"])
        return study

    def with_runs(self, table: Any) -> Self:
        """Internal. A copy with a campaign's table of runs added to the earlier ones.

        A `status` column holds "ok", "failed" or "lost". The priors stay, and the unit cube grows only to hold a run.
        The outputs are found afresh: their scales change, and one that was constant may no longer be.
        """
        study = copy.copy(self)
        vars(study).update(vars(extend(self, table)))
        study._choose_transforms()
        if self.settings.admissibility.slice == "field":
            study.slice_x, study.slice_weights = slice_from_field(study.field_x)
        study._warn_of_faults()
        return study

    def runs_table(self) -> "pd.DataFrame":
        """Internal. The runs in native units, with a `status`, as `with_runs` takes them."""
        frame = as_frame(self.recipe.runs.table)
        if self.recipe.runs.reasons is not None and "reason" not in frame:
            frame = frame.assign(reason=self.recipe.runs.reasons)
        return frame if "status" in frame else frame.assign(status=np.where(self.success, "ok", "failed"))

    @property
    def has_runs(self) -> bool:
        return bool(len(self.success))

    @property
    def classifier(self) -> Any:
        """Internal. The classifier's name or class, with "auto" resolved."""
        settings = self.settings.classifier
        if settings.name != "auto":
            return settings.name
        columns = len(self.parameters) + len(self.inputs) * (settings.depends_on_x is not False)
        return "probit_gp" if columns >= MANY_COLUMNS else "clipped_gp"

    def failure_kinds(self) -> Kinds:
        """Internal. The kinds of failure that get a classifier each."""
        return sort_failures(self.recipe.runs.reasons, self.success)

    def describe(self) -> dict[str, Any]:
        """What was understood, as `torchcal check --json` prints it."""
        verdicts = self._screen()
        kinds = self.failure_kinds()
        return {
            "title": self.title,
            "runs": len(self.success),
            "failed": int((~self.success).sum()),
            "kinds": {name: int((kinds.codes == i).sum()) for i, name in enumerate(kinds.names)},
            "field_rows": len(self.field_y),
            "inputs": [column.name for column in self.inputs],
            "parameters": {column.name: str(column.prior) for column in self.parameters},
            "outputs": [output.name for output in self.outputs],
            **copy.deepcopy(self.tallies),
            "field_columns": self._field_statistics(),
            "constants": dict(self.constants),
            "checks": {name: verdict._asdict() for name, verdict in verdicts.items()},
            "trustworthy": all(verdict.ok for verdict in verdicts.values()),
            "notes": list(self.notes),
            "warnings": list(self.warnings),
        }

    def require_success(self) -> None:
        """Internal. Refuse a study in which every run failed, which cannot even be classified."""
        requirements.require_success(self)

    def require_calibration(self) -> None:
        """Internal. Refuse a study that cannot be calibrated, though it may be classified."""
        requirements.require_calibration(self)

    def require_campaign(self) -> None:
        """Internal. Refuse a study that no number of runs would let be calibrated."""
        requirements.require_question(self)

    def label_conflicts(self, depends_on_x: bool) -> list[tuple[int, int]]:
        """Internal. Pairs of `run_rows` that share a point, or nearly, and differ in outcome."""
        return requirements.label_conflicts(self, depends_on_x)

    def require_separable(self, depends_on_x: bool) -> None:
        """Internal. Refuse label conflicts, for a classifier that cannot give one point two labels."""
        requirements.require_separable(self, depends_on_x)

    def encode(self, table: Any, columns: Sequence[Column], source: str = "table") -> np.ndarray:
        """Internal. A table's columns as `n x total width` coordinates of the unit cube."""
        raw = as_table(table, source, [column.name for column in columns])
        raw.require_aligned([output.name for output in self.outputs])
        return encode(raw, columns)

    def has_columns(self, table: Any, columns: Sequence[Column]) -> bool:
        """Internal. Whether a table has all these columns."""
        raw = as_table(table, "table", [column.name for column in columns])
        return all(raw.find(column.name) is not None for column in columns)

    def to_payload(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Internal. The study as JSON and arrays. The user's Python objects are stored by name and tensors."""
        return payload.to_payload(self)

    @classmethod
    def from_payload(
        cls, meta: Mapping[str, Any], arrays: Mapping[str, np.ndarray], objects: Mapping[str, Any] | None = None
    ) -> Self:
        """Internal. The inverse of `to_payload`. An object that is not passed again gets a `MissingObject`."""
        study = cls.__new__(cls)
        vars(study).update(vars(payload.from_payload(meta, arrays, objects or {})))
        return study

    def user_objects(self) -> dict[str, Any]:
        """The user's own Python objects, by the names that `torchcal.load(DIR, objects=...)` takes."""
        return {name: item for name, item in payload.named_objects(self).items() if not isinstance(item, MissingObject)}

    @property
    def missing_objects(self) -> tuple[str, ...]:
        """The names of the user's objects that were not passed again when the study was loaded."""
        return tuple(name for name, item in payload.named_objects(self).items() if isinstance(item, MissingObject))

    def require_objects(self, *name_prefixes: str) -> None:
        """Internal. Refuse if a missing object's name starts with one of these. By default: if a job needs it."""
        objects = payload.named_objects(self)
        if name_prefixes:
            names = [name for name in self.missing_objects if name.startswith(name_prefixes)]
        else:
            names = [name for name in self.missing_objects if not name.startswith("campaign.")]
        if names:
            raise missing_objects_error([objects[name] for name in names])

    def __repr__(self) -> str:
        sizes = [
            f"{count(len(self.success), 'run')} ({(~self.success).sum():,} failed)",
            count(len(self.field_y), "field row"),
            count(len(self.inputs), "input"),
            count(len(self.parameters), "parameter"),
            count(len(self.outputs), "output"),
        ]
        return f"<Study of {', '.join(sizes)}>"

    def _screen(self) -> dict[str, ScreeningVerdict]:
        return {"runs": screen_runs(self), "design": screen_design(self)} if self.has_runs else {}

    def _warn_of_faults(self) -> None:
        self.warnings += [verdict.message for verdict in self._screen().values() if not verdict.ok]

    def _configure(self, sections: dict[str, Any]) -> None:
        """Set the settings, and the slice that they ask for."""
        admissibility = sections["admissibility"]
        table = admissibility.get("slice") if isinstance(admissibility, Mapping) else None
        if is_table(table):
            self.slice_x, self.slice_weights, notes = slice_from_table(table, self.inputs)
            self.warnings += notes
            sections["admissibility"] = {**admissibility, "slice": "table"}
        had_table = is_table(table) or self.settings.admissibility.slice == "table"
        self.settings = build_settings(sections, self.model)
        self._choose_transforms()
        chosen = self.settings.admissibility.slice
        if chosen == "field":
            self.slice_x, self.slice_weights = slice_from_field(self.field_x)
        elif chosen != "table":
            self.slice_x = self.slice_weights = None
        elif not had_table:
            raise InputError('admissibility.slice: "table" names no table.\nGive a file name, or a DataFrame.')

    def _choose_transforms(self) -> None:
        """Give each output that was left on "auto" the transform that `model` asks for."""
        automatic: Transform = PAPER_TRANSFORM if self.model == "paper" else "auto"
        left_open = {name for name, entry in self.recipe.outputs.items() if entry.transform == "auto"}
        self.outputs = tuple(
            replace(output, transform=automatic)
            if output.group in left_open and output.transform != automatic
            else output
            for output in self.outputs
        )

    def _field_statistics(self) -> dict[str, dict[str, float]]:
        return {
            output.name: {"min": float(np.nanmin(y)), "max": float(np.nanmax(y)), "mean": float(np.nanmean(np.sort(y)))}
            for output, y in zip(self.outputs, self.field_y.T, strict=True)
            if not np.isnan(y).all()
        }
