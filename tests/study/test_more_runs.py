"""A study that starts with no runs, or is given more."""

import json
import math
from pathlib import Path

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch
from numpy.testing import assert_allclose, assert_equal
from scipy import stats

from torchcal.errors import InputError
from torchcal.study import Study

ARRAYS = ("run_x", "run_t", "run_y", "success", "field_x", "field_y", "field_noise", "outputs")
BOUNDED = {"inputs": {"x": {"bounds": [0, 8]}}, "parameters": {"t": {"bounds": [10, 20]}}}


def stored(study):
    meta, arrays = study.to_payload()
    return Study.from_payload(json.loads(json.dumps(meta, allow_nan=False)), arrays)


def assert_same(one, other):
    assert_equal([getattr(one, name) for name in ARRAYS], [getattr(other, name) for name in ARRAYS])


def test_runs_added_one_by_one_give_the_study_of_them_all(make, runs):
    outputs = {"y": {"valid": [1.5, math.inf], "noise_sd": "10%"}}
    study = make(runs=None, outputs=outputs, sampler={"seed": 3}, hyperparameters={"emulator.sd": 1}, **BOUNDED)
    study.require_campaign()
    with pytest.raises(InputError, match="no runs"):
        study.require_calibration()
    for i in range(8):
        study = stored(study).with_runs(pd.DataFrame(runs).iloc[[i]])
    whole = make(outputs=outputs, **BOUNDED)
    assert_same(study, whole)
    assert (study.settings.sampler.seed, list(study.hyperparameters)) == (3, ["emulator.sd"])
    assert_allclose(study.field_noise, [[0.25], [0.35]])
    assert_same(make(runs=None, outputs=outputs, **BOUNDED).with_runs(whole.runs_table()), whole)


def test_statuses(make):
    table = {"run": [1, 2, 3, 4], "x": [1] * 4, "t": [11, 11, 13, 21], "y": [1, 1, "", 2]}
    before = make(admissibility={"slice": {"x": [4]}})
    study = before.with_runs(table | {"status": ["ok", "ok", "lost", "failed"], "x": [1, 1, 1, 10]})
    assert study.success[8:].tolist() == [True, True, False] and study.describe()["lost"] == 1
    assert (str(study.parameters[0].prior), study.parameters[0].high) == ("uniform on [10, 20]", 21)
    assert_allclose([before.slice_x, study.slice_x], [[[0.5]], [[0.4]]])
    with pytest.raises(InputError, match='row 2, column "status": "done" is not a status'):
        before.with_runs(table | {"status": ["ok", "done", "ok", "ok"]})
    with pytest.raises(InputError, match='no column "y"'):
        before.with_runs({"x": [1], "t": [11]})


@pytest.mark.parametrize("field", [None, {"y_1": [1], "y_2": [2], "y_1_sd": [0.1], "y_2_sd": [0.2]}])
def test_a_pattern_waits_for_the_first_success(field):
    entry = {"noise_sd": "y_*_sd"} if field else {"observed": [1, 2], "noise_sd": [0.1, 0.2]}
    study = Study(parameters={"t": [0, 1]}, field=field, outputs={"y_*": entry | {"positions": "from_names"}})
    study.require_campaign()
    assert len(study.outputs) == (2 if field else 0)
    study = stored(study.with_runs({"t": [0.9], "status": ["failed"]}))
    study = study.with_runs({"t": [0.1, 0.2, 0.3], "y_2": [2, 3, 4], "y_1": [1, 2, 4], "status": ["ok"] * 3})
    study.require_calibration()
    assert_equal(study.run_y, [[np.nan] * 2, [1, 2], [2, 3], [4, 4]])
    assert (study.field_y.tolist(), study.field_noise.tolist(), study.warnings[1:]) == ([[1, 2]], [[0.1, 0.2]], [])


def test_ranges_and_constants_without_runs():
    state = torch.get_rng_state()
    study = Study(
        field={"x": [1, 3], "load": [5, 5], "m": ["b", "a"], "y": [1, 2]},
        inputs={"x": {}, "load": {}, "m": {"categorical": True}},
        parameters={
            "a": {"prior": "normal", "mean": 1, "sd": 2},
            "b": {"prior": "normal", "mean": 1, "sd": 2, "bounds": [4, math.inf]},
            "c": dist.LogNormal(0.0, 0.5),
            "d": dist.Gamma(3.0, 1.0),
            "g": {"fixed": 9.81},
        },
        outputs=["y"],
    )
    assert torch.equal(state, torch.get_rng_state())
    assert study.constants == {"load": 5, "g": 9.81} and study.inputs[1].levels == ("a", "b")
    tops = [stats.norm(1, 2), stats.truncnorm(1.5, math.inf, 1, 2), stats.lognorm(0.5), stats.gamma(3)]
    assert_allclose([c.high for c in study.parameters[:3]], [top.ppf(0.999) for top in tops[:3]], rtol=1e-4)
    assert_allclose(tops[3].sf(study.parameters[3].high), 1e-3, atol=4 * math.sqrt(1e-3 / 20_000))
    run = {"x": [2], "m": ["a"], "a": [0], "b": [5], "c": [1], "d": [2], "y": [1]}
    assert stored(study).with_runs(run).runs_table().loc[0, ["g", "m", "status"]].tolist() == [9.81, "a", "ok"]
    with pytest.raises(InputError, match="not the study's one value"):
        study.with_runs(run | {"g": [1.6]})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"parameters": ["t"]}, "parameters.t: with no runs"),
        ({"inputs": ["x"], "field": None}, "inputs.x: with no runs"),
        ({"success": "ok"}, "there are no runs"),
        ({"field": None}, "no measurements"),
        ({"field": {"x": [1, 2], "y": [0, 1]}, "outputs": {"y": {"noise_sd": "5%"}}}, "row 1.*measurement is 0"),
    ],
)
def test_what_a_study_without_runs_must_say(make, changes, message):
    with pytest.raises(InputError, match=message):
        make(runs=None, **BOUNDED | changes).require_campaign()


def test_the_simulator_is_carried_and_never_imported(tmp_path):
    (tmp_path / "model.py").write_text("raise SystemExit")
    (tmp_path / "s.toml").write_text(
        'simulator.function = "model.py:f"\nparameters.t.bounds = [0, 1]\noutputs.y = { observed = 1, noise_sd = 1 }'
    )
    study = Study.from_file(tmp_path / "s.toml", ["campaign.max_runs=7", "simulator.files=['a']"])
    copy = stored(study).with_settings({"campaign.batch": 2, "simulator.timeout": "1 min"})
    assert (copy.simulator.function, Path(copy.simulator.folder), copy.simulator.files) == (
        "model.py:f",
        tmp_path,
        ("a",),
    )
    assert (copy.campaign.max_runs, copy.campaign.batch, copy.simulator.timeout) == (7, 2, 60)
    own = stored(Study(parameters={"t": [0, 1]}, simulator=abs))
    assert own.simulator is None and not own.missing_objects


def test_format_1_keeps_its_defaults_and_takes_more_runs(make, runs):
    y = runs.pop("y")
    runs |= {"y_1": y, "y_2": y * y, "c": [7] * 8}
    field = {"x": [2, 6], "y_1": [1, 2], "y_2": [3, 4]}
    outputs = {"y_*": {"positions": "from_names", "noise_sd": [1, 2], "transform": "none"}}
    study = make(inputs=["x", "c"], field=field, outputs=outputs)
    meta, arrays = study.to_payload()
    meta = {key: meta[key] for key in meta.keys() - {"recipe", "notes", "constants", "simulator", "campaign"}}
    meta["outputs"] = [
        {key: o[key] for key in ("name", "group", "position", "centre", "scale")} for o in meta["outputs"]
    ]
    old = Study.from_payload(meta | {"format": 1}, {key: a for key, a in arrays.items() if "recipe" not in key})
    for same in (old, stored(old)):
        assert (same.settings.sampler.coupling, same.settings.emulator.mean) == ("marginal", "constant")
        more = {"x": [3], "t": [15], "y_1": [1], "y_2": [2]}
        assert_same(same.with_runs(more), study.with_runs(more))
    assert (make(outputs=["y_1"], field=field).outputs[0].transform, study.settings.emulator.mean) == ("auto", "auto")
