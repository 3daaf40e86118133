"""Signs that the table hides failures, or that one run decides the scale of the rest."""

from collections.abc import Iterator

from torchcal.study.assembly.far import far_values
from torchcal.study.data import StudyData
from torchcal.study.screening.fills import fill_values
from torchcal.study.screening.sweeps import short_curves, short_sweeps
from torchcal.study.screening.verdict import ScreeningVerdict, verdict
from torchcal.wording import quote


def screen_runs(data: StudyData) -> ScreeningVerdict:
    found = [*fill_values(data), *short_sweeps(data), *short_curves(data), *_far_runs(data)]
    clear = "No output has a fill value, no run seems to have stopped early, and none lies far outside the rest."
    return verdict([*data.recipe.runs.far_findings, *found], clear)


def _far_runs(data: StudyData) -> Iterator[str]:
    """Those that the bounds kept from being set aside."""
    start = 0
    for column in data.inputs + data.parameters:
        measured = data.field_x[:, start : start + 1]
        start = start + column.width
        if column.levels is not None:
            continue
        values = data.recipe.runs.table.numbers(column.name)
        held = (measured.min(), measured.max()) if measured.size else ()
        far = far_values(column.to_unit(values)[:, 0], held=held, few=True)
        if far.any():
            yield (
                f"{data.cite_runs(data.run_rows[far])}: {quote(column.name)} is {values[far][0]:g}, far "
                f"outside the other runs' [{values[~far].min():g}, {values[~far].max():g}], which the models then "
                "hardly tell apart. Correct the value, narrow the bounds to the other runs, or add runs in between."
            )
