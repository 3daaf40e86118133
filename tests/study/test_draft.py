"""What `init` makes of tables whose roles are known."""

import tomllib

import numpy as np
import pandas as pd
import pytest
from scipy.stats import qmc

from torchcal.study import Study
from torchcal.study.draft import draft_study


@pytest.fixture
def draft(tmp_path):
    def drafted(*tables):
        paths = [tmp_path / f"table{index}.csv" for index in range(len(tables))]
        for table, path in zip(tables, paths, strict=True):
            pd.DataFrame(table).to_csv(path, index=False)
        text = draft_study(*paths)
        (tmp_path / "study.toml").write_text(text)
        return tomllib.loads(text), Study.from_file(tmp_path / "study.toml"), text

    return drafted


def design(n=50, seed=0):
    x, t, u = qmc.LatinHypercube(3, seed=seed).random(n).T
    return pd.DataFrame({"job": np.arange(n) + 101, "x": x, "t": t, "rate": 1e-6**u})


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("measured", [True, False])
def test_roles_without_gaps_or_order_to_go_by(draft, seed, measured):
    runs = design(seed=seed).eval("mass = 1 + x + 2 * t * x\ndepth = exp(3 * t) - log(rate) * x")
    runs["status"] = (runs.t > 0.8).astype(int)
    runs = runs[np.random.default_rng(seed).permutation(runs.columns)]
    field = [{"depth": [3, 4], "x": [0.2, 0.4], "mass": [1, 2]}] * measured
    found, study, text = draft(runs, *field)
    assert (set(found["outputs"]), set(found["inputs"])) == ({"mass", "depth"}, {"x"} if measured else set())
    assert [column.name for column in study.parameters if column.prior.kind == "log_uniform"] == ["rate"]
    assert found["runs"]["id"] == "job" and (~study.success).sum() == 10
    assert 'values = ["0"] }  # CHECK' in text


def test_a_column_of_reasons_is_pointed_out(draft):
    runs = design().eval("y = x + t").assign(status=lambda runs: np.where(runs.t < 0.7, "ok", "failed"))
    _, _, text = draft(runs.assign(why=np.where(runs.t < 0.7, "", "diverged"), note=np.where(runs.x < 0.5, "", "new")))
    assert '"why": text in failed runs alone. CHECK' in text and '"note": text\n' in text


def test_gaps_settle_a_status_even_if_most_runs_failed(draft):
    runs = design().assign(
        status=lambda runs: (runs.t < 0.3).astype(int), y=lambda runs: runs.x.where(runs.t < 0.3) ** 2
    )
    found, _, text = draft(runs)
    assert found["runs"]["success"]["values"] == ["1"] and '["1"] }\n' in text


@pytest.mark.parametrize(
    "positions", [{"day": pd.date_range("2020-01-01", periods=6)}, {"lat": [0, 0, 1, 1, 2, 2], "lon": [5, 6] * 3}]
)
@pytest.mark.parametrize("joined", [True, False])
def test_long_format(draft, positions, joined):
    runs, places = design(12).drop(columns="x"), pd.DataFrame(positions)
    long = runs.merge(places.assign(k=range(6)), how="cross").eval("y = t * k + rate").drop(columns="k")
    tables = [runs, long.drop(columns=["t", "rate"])] if joined else [long]
    found, study, _ = draft(*tables, places.assign(y=1.0))
    assert (found["runs"]["id"], list(found["parameters"]), found["inputs"]) == ("job", ["t", "rate"], {})
    assert study.recipe.outputs["y"].along == list(positions) and study.run_y.shape == (12, 6)


def test_results_with_pending_runs_are_no_field(draft):
    runs = design()
    results = {"job": runs.job, "state": ["PENDING", "COMPLETED", "FAILED", "COMPLETED", "COMPLETED"] * 10}
    results = pd.DataFrame(results).assign(y=lambda table: (runs.x + runs.t).where(table.state == "COMPLETED"))
    found, study, _ = draft(runs, results[::-1])
    assert "field" not in found and (len(study.success), study.success.sum(), list(found["outputs"])) == (40, 30, ["y"])


def test_numbered_columns_are_a_curve(draft):
    runs = design().drop(columns="x")
    runs = runs.assign(**{f"y_{time}": 1 + runs.t * time for time in range(0, 60, 10)})
    found, study, _ = draft(runs, {"y_15": [4], "y_35": [9]})
    assert found["outputs"] == {"y_*": {"positions": "from_names"}} and np.isfinite(study.field_y).sum() == 2
