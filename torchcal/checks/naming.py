"""How the checks' messages point at a measurement."""

from torchcal.analysis.residuals import MeasuredValues
from torchcal.study import Study
from torchcal.wording import quote


def cite(study: Study, measured: MeasuredValues, index: int) -> str:
    """One measurement's value and place, such as `"y" = 4.03 in field.csv, row 9`."""
    row = measured.row[index]
    output = measured.output[index]
    text = f"{quote(study.outputs[output].name)} = {study.field_y[row, output]:.6g}"
    if not study.field_name:
        return text
    return f"{text} in {study.field_name}, row {study.field_row(row, output)}"
