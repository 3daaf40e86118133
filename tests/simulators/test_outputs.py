import json
from collections import namedtuple

import numpy as np
import pandas as pd
import pytest
import torch

from torchcal.simulators.ledger import Run
from torchcal.simulators.outputs.expected import Curve, Entry, Expected, Outputs
from torchcal.simulators.outputs.fault import Fault
from torchcal.simulators.outputs.formats import read_results
from torchcal.simulators.process.call import plain
from torchcal.simulators.table import runs_frame, with_partial_failed

PAIR = Expected((Entry("lift"), Entry("drag coefficient")), ("k",))
CURVE = Expected((Entry("cl", along=("alpha",)), Entry("stall")), ("k",))
PATTERN = Expected((Entry("y_*", ("y_1", "y_2")),), ("y_0",))


def read(tmp_path, text, expected, is_log):
    path = tmp_path / "out.txt"
    path.write_bytes(text.encode())
    return expected.match(read_results(path, "out.txt", expected.wanted(), is_log))


@pytest.mark.parametrize("is_log", [False, True])
@pytest.mark.parametrize(
    "text",
    [
        '{"lift": 1.5, "drag coefficient": -0.002, "note": "fine"}',
        '{"case": 1,\n "outputs": {"Lift": [1.5], "drag_coefficient": "-2e-3"}}',
        'starting\n{"lift": 9, "drag coefficient": 9}\n{"lift": 1.5, "drag coefficient": -0.002}\ndone',
        "lift 1.5\ndrag coefficient -0.002\n",
        "lift,1.5\ndrag_coefficient,-0.002\n",
        "\ufeffLIFT = 0.15D+01 N\r\nDrag-Coefficient: -.2E-02\r\n",
        "lift = 1,5\ndrag_coefficient = -0,002",
        "step 1 lift=9 drag_coefficient=9\nstep 2 lift=1.5, drag_coefficient=-0.002\nerror in lift = 7\nlift is done",
        "\x1b[32mlift\x1b[0m 1.5\ndrag_coefficient -2e-3",
        "k,lift,drag coefficient\n3,1.5,-0.002\n",
        ",lift,drag coefficient,\n0,1.5,-0.002,\n,,,\n",
        "lift;drag coefficient\n1,5;-0,002\n",
        "Solver 2.1\n\n#  lift  drag_coefficient\n  -----  -----\n  1.5   -0.002\n\nElapsed: 3 s\n",
        "{'lift': 1.5, 'drag coefficient': -0.002}\n",
    ],
)
def test_the_formats_give_the_same_outputs(tmp_path, text, is_log):
    assert read(tmp_path, text, PAIR, is_log).columns == {"lift": 1.5, "drag coefficient": -0.002}


@pytest.mark.parametrize("is_log", [False, True])
@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("lift 1\ndrag_coefficient 2\nlift 1.5e", "not a number"),
        ("lift 1\ndrag_coefficient 2\nlift NaN", "NaN"),
        ("lift ********\ndrag_coefficient 2", "NaN"),
        ("lift drag_coefficient\n1.5", "gave no output|NaN"),
        ('{"lift": 9, "drag coefficient": 9}\n{"lift": 1.5, "drag coefficient": -0.0', "cut short"),
        ("lift,drag coefficient\n1,2\n3,4\n", "2 values of lift"),
        ("1.5 2.5", "without names"),
        ("\0\1\2\xff", "gave no output"),
    ],
)
def test_a_damaged_result_is_never_read_as_a_number(tmp_path, text, reason, is_log):
    with pytest.raises(Fault, match=reason):
        read(tmp_path, text, PAIR, is_log)


@pytest.mark.parametrize(
    "text",
    [
        "alpha,cl,stall\n0,0.1,12\n2,0.3,12\n",
        "alpha,cl,stall\n0,0.1,\n2,0.3,12\n",
        '{"alpha": [0, 2], "cl": [0.1, 0.3], "stall": 12}',
        '{"cl": {"0": 0.1, "2.0": 0.3}, "stall": 12}',
        '{"polar": [{"alpha": 0, "cl": 0.1}, {"alpha": 2, "cl": 0.3}], "stall": 12}',
        "alpha 0 2\ncl 0.1 0.3\nstall 12\n",
        "stall = 12\n\nalpha  cl\n0  0.1\n2  0.3\n",
    ],
)
def test_curves(tmp_path, text):
    assert read(tmp_path, text, CURVE, False) == Outputs({"stall": 12.0}, {"cl": Curve([(0.0,), (2.0,)], [0.1, 0.3])})


def test_a_field_may_be_a_grid():
    field = Expected((Entry("t", along=("lat", "lon")),), ())
    curve = field.match({"lat": [0, 1], "lon": [5, 6, 7], "t": [[1, 2, 3], [4, 5, 6]]}).curves["t"]
    assert dict(zip(curve.positions, curve.values, strict=True))[1, 5] == 4


@pytest.mark.parametrize(
    "value",
    [
        {"y_1": np.float32(1), "y_2": torch.tensor([2.0], requires_grad=True), "y_0": 7},
        {"y": np.array([1.0, 2.0])},
        {"y_*": torch.tensor([1, 2])},
        {"y": {1: 1, 2.0: 2}},
        {"y": pd.Series([1.0, 2.0])},
        pd.Series({"y_1": 1, "y_2": 2}),
        pd.DataFrame({"y_1": [1], "y_2": [2]}),
        namedtuple("Out", "y_1 y_2")(1, 2),
        np.array([1, 2]),
    ],
)
def test_what_a_function_may_return(value):
    assert PATTERN.match(json.loads(json.dumps(plain(value)))).columns == {"y_1": 1.0, "y_2": 2.0}


def test_missing_values_are_allowed_up_to_max_missing():
    lenient = Expected((Entry("y*", ("y1", "y2", "y3")),), (), max_missing=1)
    assert lenient.match({"y1": 1, "y2": None, "y3": 3}).columns == {"y1": 1, "y3": 3}
    with pytest.raises(Fault, match='no output "y3", and lacks 1 more'):
        lenient.match({"y1": 1, "y2": None})
    with pytest.raises(Fault, match="3 values of y_\\* in place of 2"):
        PATTERN.match({"y": [1, 2, 3]})


def test_a_curve_that_stops_early_fails_once_others_show_it():
    def run(number, length):
        outputs = CURVE.match({"alpha": list(range(length)), "cl": [1.0] * length, "stall": 1})
        return Run(number, 1, {"k": 0.5}, "ok", outputs=outputs)

    assert [each.status for each in with_partial_failed([run(1, 2)], CURVE)] == ["ok"]
    runs = with_partial_failed([run(1, 2), run(2, 3), run(3, 2)], CURVE)
    assert [each.status for each in runs] == ["failed", "ok", "failed"]
    frame = runs_frame(runs, CURVE)
    assert list(frame.columns) == ["run", "wave", "k", "alpha", "cl", "stall", "status", "reason", "seconds"]
    assert frame["run"].tolist() == [1, 2, 2, 2, 3] and frame["cl"].notna().tolist() == [0, 1, 1, 1, 0]
