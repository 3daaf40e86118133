"""The content of a study."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchcal.study.columns import Column, Output, Prior
from torchcal.study.recipe import StudyRecipe
from torchcal.study.schema.paper import ModelChoice
from torchcal.study.schema.settings import Settings
from torchcal.study.schema.simulator import CampaignSettings, SimulatorSettings

MIN_SUCCESSES = 3


@dataclass(eq=False, repr=False)
class StudyData:
    """What a `Study` holds. Users need `inputs`, `parameters`, `outputs`, `settings`, `warnings` and `notes`.

    The rest is internal. Arrays are float64 unless said otherwise, with n runs and N field rows.

    Attributes:
        constants: The inputs and fixed parameters that have one value in every run, and so no column.
        run_x: `n x total width of the inputs`, on the unit cube.
        run_t: `n x parameters`, on the unit cube.
        run_y: `n x outputs`, native, with NaN where missing and in every failed run.
        success: `n` booleans.
        run_rows: `n` integers, the rows as messages cite them.
        field_rows: `N` integers, likewise. `field_name` is None if the measurements are all `observed` values.
        field_cells: `N x outputs` rows of the table, if each measurement has its own, as in long format.
        field_x: `N x total width of the inputs`, on the unit cube.
        field_y: `N x outputs`, native, with NaN where missing.
        field_noise: `N x outputs` native sds, with NaN throughout an output whose noise is to be estimated.
        noise_covariance: `outputs x outputs`, native, for the errors of each field row.
        noise_columns: The field column that holds the sd, for the outputs that have one.
        slice_x, slice_weights: `S x total width` points and `S` weights, if the slice is the field or a table.
        hyperparameters: The priors that the user replaced, by dotted name.
        weight: The user's own weight function.
        tallies: Counts and column statistics of the runs as written, for `describe`.
        notes: What was done with the data, where nothing is asked of the user.
    """

    inputs: tuple[Column, ...]
    parameters: tuple[Column, ...]
    outputs: tuple[Output, ...]
    constants: dict[str, float | str]
    run_x: np.ndarray
    run_t: np.ndarray
    run_y: np.ndarray
    success: np.ndarray
    run_rows: np.ndarray
    runs_name: str
    field_rows: np.ndarray
    field_name: str | None
    field_x: np.ndarray
    field_y: np.ndarray
    field_noise: np.ndarray
    noise_covariance: np.ndarray | None
    noise_columns: dict[str, str]
    slice_x: np.ndarray | None
    slice_weights: np.ndarray | None
    hyperparameters: dict[str, Prior]
    weight: Any
    warnings: list[str]
    notes: list[str]
    settings: Settings
    tallies: dict[str, Any]
    recipe: StudyRecipe
    simulator: SimulatorSettings | None = None
    title: str | None = None
    field_cells: np.ndarray | None = None
    campaign: CampaignSettings = CampaignSettings()
    model: ModelChoice = "auto"

    def cite_runs(self, rows: Sequence[int] | np.ndarray) -> str:
        """Internal. Some of `run_rows` with their tables, such as `runs.csv, rows 2 and 9`."""
        return self.recipe.runs.table.cite(rows)

    def field_row(self, row: int, output: int) -> int:
        """Internal. The row of the table that an entry of `field_y` came from."""
        return int(self.field_rows[row] if self.field_cells is None else self.field_cells[row, output])
