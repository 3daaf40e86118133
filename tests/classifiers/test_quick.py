"""A classifier on its own, with no job."""

import numpy as np
import pytest
import torch
from support.cases import CPU

import torchcal
from torchcal.classifiers.quick import QuickFit
from torchcal.classifiers.setup import Recipe


@pytest.mark.parametrize(("name", "approximate"), [("clipped_gp", True), ("probit_regression", False)])
def test_it_finds_which_side_fails(name, approximate):
    t = np.linspace(0, 1, 20)
    study = torchcal.Study(runs={"t": t}, parameters=["t"], success=t < 0.6, classifier=name)
    fit = QuickFit(Recipe.of(study, False, CPU), 0, approximate)
    good, bad = fit.p_success(torch.tensor([[0.25], [0.9]], dtype=torch.float64))
    assert good > 0.9 and bad < 0.1


@pytest.mark.parametrize(("name", "approximate"), [("clipped_gp", True), ("probit_regression", False)])
def test_a_proposal_that_has_diverged_does_not_break_it(name, approximate):
    t, u = np.random.default_rng(0).uniform(size=(2, 20))
    study = torchcal.Study(runs={"t": t, "u": u}, parameters=["t", "u"], success=t < 0.6, classifier=name)
    fit = QuickFit(Recipe.of(study, False, CPU), 0, approximate)
    far = torch.tensor([torch.inf, -torch.inf, 1.7e308, 1e200, torch.nan], dtype=torch.float64)
    p_success = fit.p_success(torch.cartesian_prod(far, far))
    assert ((p_success >= 0) & (p_success <= 1)).all()
