"""The calibration's likelihood and gradients against the dense twin."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support.cases import CASES, CPU, RAGGED, Case, case, make_model, make_study, positions, resolved, tables
from torch.testing import assert_close

from torchcal import randomness
from torchcal.calibration import blocks
from torchcal.calibration.measurements.errors import ErrorModel, group_outputs
from torchcal.calibration.model import Model
from torchcal.emulator.builtin import estimate, sparse
from torchcal.emulator.fitting import fit_emulator
from torchcal.study import Study

CLOSE = {"rtol": 1e-6, "atol": 1e-6}


def centred(values):
    return values - values.mean()


@pytest.mark.parametrize("name", CASES)
def test_likelihood_and_gradient_match_the_twin(name, path):
    own = case(name)
    values = own.values(3)
    with torch.no_grad():
        density, gradient = blocks.log_likelihood(own.model, values, True)
        assert_close(blocks.log_likelihood(own.model, values, False)[0], density)
    expected = torch.stack([own.twin(row).log_likelihood() for row in values.requires_grad_()])
    sampled = [not quantity.fixed for quantity in own.model.space.quantities]
    assert_close(centred(density), centred(expected), **CLOSE)
    assert_close(gradient[:, sampled], torch.autograd.grad(expected.sum(), values)[0][:, sampled], **CLOSE)


def each_block(model, values):
    emulator = blocks.FieldEmulator(model, model.split(values).hyper)
    yield model.main, blocks.MainBlock(model, values, emulator), 3
    if model.linked and model.error_space.size:
        yield model.error, blocks.ErrorBlock(model, values, emulator), 1
    if model.emulator.sampled:
        yield model.hyper, blocks.EmulatorBlock(model, values), 1


@pytest.mark.parametrize("name", CASES)
@torch.no_grad()
def test_each_block_is_the_posterior_with_the_others_held(name):
    """Two chains hold different values, and the main block takes several tries for each."""
    own = case(name)
    model, held = own.model, positions(own.model.space, 2, 1)
    for span, block, tries in each_block(model, model.space.values(held)):
        gaps = []
        for seed in (2, 3):
            free = held.repeat_interleave(tries, 0)
            free[:, span] = positions(model.space, len(free), seed)[:, span]
            values, log_prior, _ = model.space.evaluate(free)
            density, gradient = block(free[:, span], True)
            gaps.append(density - log_prior - torch.stack([own.twin(row).log_likelihood() for row in values]))
        gaps = torch.cat([gap.view(2, tries) for gap in gaps], 1)
        assert_close(gaps, gaps[:, :1].expand_as(gaps), **CLOSE)
        direction = positions(model.space, len(free), 4)[:, span]
        ends = [block(free[:, span] + step * direction, False)[0] for step in (1e-4, -1e-4)]
        assert_close((gradient * direction).sum(-1), (ends[0] - ends[1]) / 2e-4, rtol=1e-4, atol=1e-4)


def test_runs_only_fixes_the_emulator_at_a_mode_of_the_twin():
    study = resolved(make_study(tables(runs=30), emulator={"fit": "runs_only", "kernel": "matern32"}))
    model = Model(study, fit_emulator(study, CPU))
    own, values, mode = Case(study, model, {}), case("runs_only").values(1)[0], model.emulator.estimate.free
    height = own.twin(values).log_likelihood(field=False)
    for step in torch.cat([torch.eye(mode.shape[1]), -torch.eye(mode.shape[1])]):
        model.emulator.estimate.values[:] = model.emulator.series_space.values(mode + 0.05 * step)
        assert own.twin(values).log_likelihood(field=False) < height + 1e-3


def test_sparse_at_full_rank_is_exact():
    found = []
    for emulator in ({"approximation": "sparse", "rank": 100}, {"fit": "runs_only"}):
        model = make_model(resolved(make_study(emulator={"kernel": "matern32", **emulator})))
        found.append(blocks.log_likelihood(model, model.space.values(positions(model.space, 3)), True))
    assert_close(*found, **CLOSE)


@torch.no_grad()
def test_runs_beyond_one_block_are_averaged_over_blocks(monkeypatch):
    """Rank 3 has blocks of at most 24 runs, so 58 runs make three, each factorised in panels of 8."""
    monkeypatch.setattr(sparse, "PANEL", 8)
    model = make_model(resolved(make_study(tables(runs=60), emulator={"approximation": "sparse", "rank": 3})))
    fitted, emulator = vars(model.emulator.estimate), model.emulator.kriging
    weights, level = torch.zeros(58).double(), 0
    for runs in randomness.permutation(randomness.stream(model.device, 0), 58).tensor_split(3):
        block = replace(emulator, points=emulator.points[runs], basis=emulator.basis.subset(slice(1), runs))
        fit = block.condition(fitted["values"])[0]
        weights[runs], level = fit.variance * fit.weights[0] / 3, level + fit.level / 3
        assert_close(fitted["variances"][:, runs[-8:]], fit.leave_one_out()[1][:, -8:])
    assert_close((fitted["weights"][0], fitted["levels"]), (weights, level))
    assert fitted["residuals"].isfinite().sum() == 24


def test_a_failed_factorisation_is_nan_and_is_counted():
    model = case("no_discrepancy").model
    values = case("no_discrepancy").values(2)
    block, free = blocks.EmulatorBlock(model, values), positions(model.emulator.space, 2)
    free[1, 0] = -50.0  # an sd of exactly zero
    assert block(free, True)[0].isnan().tolist() == [False, True]
    assert block.failures == 1


@torch.no_grad()
def test_nothing_changes_at_800_runs():
    """That is where GPyTorch would switch to a stochastic estimate."""
    data, drops = tables(runs=803), []
    for count in (799, 800, 801):
        runs = {name: column[803 - count - 2 :] for name, column in data["runs"].items()}
        study = resolved(make_study(data | {"runs": runs}))
        own = Case(study, make_model(study), {})
        values = own.values(2)
        density = blocks.log_likelihood(own.model, values, False)[0]
        assert len(own.model.emulator.points) == count
        assert torch.equal(density, blocks.log_likelihood(own.model, values, False)[0])
        drops.append(density[0] - density[1])
    expected = [own.twin(row).log_likelihood() for row in values]
    assert_close(drops[-1], expected[0] - expected[1], **CLOSE)
    assert (torch.stack(drops).diff().abs() < 0.02 * drops[0].abs()).all()


def test_the_gradient_holds_where_the_algebra_works_in_panels(path):
    study = resolved(make_study(tables(runs=330)))
    own = Case(study, make_model(study), {})
    values = own.values(1)
    gradient = blocks.log_likelihood(own.model, values, True)[1]
    expected = torch.autograd.grad(own.twin(values.requires_grad_()[0]).log_likelihood(), values)[0]
    sampled = [not quantity.fixed for quantity in own.model.space.quantities]
    assert_close(gradient[:, sampled], expected[:, sampled], rtol=1e-5, atol=1e-5)


def test_the_runs_density_has_the_gradient_of_its_own_value():
    model = case("one_output").model
    for jacobian in (True, False):
        density = estimate.log_posterior(model.emulator.kriging, model.emulator.series_space, jacobian)
        free, direction = positions(model.emulator.series_space, 2).split(1)
        slope = (density(free + 1e-5 * direction, False)[0] - density(free - 1e-5 * direction, False)[0]) / 2e-5
        assert_close((density(free, True)[1] * direction).sum(-1), slope, rtol=1e-5, atol=1e-5)


def log_posterior(data, **changes):
    model = make_model(resolved(make_study(data, emulator={"fit": "joint", **changes.pop("emulator", {})}, **changes)))
    values, log_prior, _ = model.space.evaluate(positions(model.space, 2))
    return log_prior + blocks.log_likelihood(model, values, False)[0]


SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=12)
RAGGED_DATA = tables(outputs=3, runs=16, **RAGGED)


@SEEDED
@given(st.permutations(range(16)), st.permutations(range(8)), st.sampled_from(["none", 0.95]))
def test_the_order_of_rows_does_not_matter(runs, field, basis):
    orders = {"runs": runs, "field": field}
    shuffled = {key: {n: v[orders[key]] for n, v in table.items()} for key, table in RAGGED_DATA.items()}
    assert_close(*(log_posterior(data, emulator={"basis": basis}) for data in (RAGGED_DATA, shuffled)), **CLOSE)


@SEEDED
@given(st.sampled_from(["x", "b", "y_2"]), st.floats(-15, 15), st.floats(-1e3, 1e3))
def test_the_units_of_a_column_do_not_matter(column, exponent, offset):
    def convert(name, values):
        return (np.asarray(values) + offset) * 10**exponent if name == column else np.asarray(values)

    data = {key: {name: convert(name, v) for name, v in table.items()} for key, table in RAGGED_DATA.items()}
    inputs = {"x": {"bounds": convert("x", [2, 6]).tolist()}}
    parameters = {"a": {"bounds": [0, 1]}, "b": {"bounds": convert("b", [1.5, 2.5]).tolist()}}
    assert_close(log_posterior(data, inputs=inputs, parameters=parameters), log_posterior(RAGGED_DATA), **CLOSE)


def test_a_field_has_one_discrepancy_over_its_coordinates():
    places = np.array([(a, b) for a in (0, 1, 2) for b in (0, 40)], dtype=float)
    runs = {"t": np.repeat([0.1, 0.5, 0.9], 6), "a": np.tile(places[:, 0], 3), "b": np.tile(places[:, 1], 3)}
    field = {"a": places[:, 0], "b": places[:, 1], "y": np.arange(6.0)}
    outputs = {"y": {"along": ["a", "b"], "noise_sd": 1}}
    study = Study(
        runs=runs | {"y": runs["t"] + runs["a"]},
        field=field,
        parameters=["t"],
        outputs=outputs,
        discrepancy={"enabled": True},
    )
    errors = ErrorModel(study, group_outputs(study), np.zeros(6, bool), CPU)
    values = torch.full((1, len(errors.quantities)), 0.7, dtype=torch.float64)
    covariance, unit = errors.across_outputs(values, torch.arange(6))[0], torch.tensor(places / [2, 40])
    expected = (-(unit[:, None] - unit).square().sum(-1) / 0.7**2).exp()
    assert_close(covariance / torch.outer(covariance.diag(), covariance.diag()).sqrt(), expected)
