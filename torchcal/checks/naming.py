"""How the checks' messages point at a measurement."""

from torchcal.analysis.residuals import Measurements
from torchcal.study import Study
from torchcal.wording import quote


def cite(study: Study, measured: Measurements, index: int) -> str:
    """Such as `"y" = 4.03 in field.csv, row 9`."""
    row, output = measured.row[index], measured.output[index]
    text = f"{quote(study.outputs[output].name)} = {study.field_y[row, output]:.6g}"
    return f"{text} in {study.field_name}, row {study.field_row(row, output)}" if study.field_name else text
