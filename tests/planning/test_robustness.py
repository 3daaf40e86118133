"""A campaign ends in a result, or in a message about the user's input. It never dies of its own planning."""

import re

import numpy as np
import pytest
from support.awkward_campaigns import draw_campaign, outcome

import torchcal
from torchcal.planning import particles

QUICK = (4, 10, 23)
# All that these studies can rightly be refused for.
ABOUT_THE_INPUT = re.compile(r"every run failed|runs? succeeded|is constant \(|Nothing is admissible")


@pytest.mark.filterwarnings("ignore::torchcal.TorchcalWarning")
@pytest.mark.parametrize(
    "seed", [pytest.param(seed, marks=[] if seed in QUICK else pytest.mark.slow) for seed in range(30)]
)
def test_any_prior_failure_pattern_and_output(seed, monkeypatch):
    monkeypatch.setattr(particles, "_MOST_PARTICLES", 96)
    drawn = draw_campaign(seed)
    found = outcome(drawn)
    if isinstance(found, torchcal.InputError):
        assert ABOUT_THE_INPUT.search(str(found)), f"{drawn.description}: {found}"
    else:
        assert np.isfinite(found.draws.to_numpy(float)).all(), drawn.description


@pytest.mark.slow
def test_the_design_goes_on_while_every_run_lies_on_a_plateau():
    outputs = {"y": {"observed": 0.5, "noise_sd": 0.01}}
    planner = torchcal.Planner(torchcal.Study(parameters={"t": {"bounds": [0, 1]}}, outputs=outputs), max_runs=120)
    planner.tell({"t": np.linspace(0.05, 1, 12), "y": np.zeros(12)})
    while size := planner.wave_size():
        table = planner.ask(size)
        planner.tell(table.assign(y=(1 - table["t"] / 0.02).clip(lower=0)))
    assert planner.waves[0].purpose == "design"
    assert planner.quick_draws()["t"].median() == pytest.approx(0.01, abs=2e-4)
