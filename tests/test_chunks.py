"""Long computations keep nothing between their chunks."""

import gc
import weakref

import numpy as np
import pytest
import torch
from support.cases import CPU

import torchcal
from torchcal.chunks import gathered
from torchcal.classifiers.admissibility import Bank
from torchcal.classifiers.quick import QuickFit
from torchcal.classifiers.setup import Recipe


@pytest.mark.parametrize("dim", [0, 1, 2])
def test_parts_are_joined_and_let_go(dim):
    whole, made = torch.arange(343).view(7, 7, 7), []

    def parts():
        for part in whole.split(2, dim):
            assert sum(earlier() is not None for earlier in made) <= 1
            made.append(weakref.ref(part := part.clone()))
            yield part

    assert torch.equal(gathered(parts(), 7, dim), whole)


@pytest.mark.filterwarnings("ignore")  # some of torch's objects warn when their type is asked for
@torch.no_grad()
def test_a_bank_holds_no_more_tensors_at_its_last_chunk_than_at_an_early_one(monkeypatch):
    t = np.linspace(0, 1, 20)
    study = torchcal.Study(runs={"t": t}, parameters=["t"], success=t < 0.6, classifier="probit_regression")
    bank, on_slice, alive = QuickFit(Recipe.of(study, False, CPU), 0).bank, Bank._on_slice, []

    def counting(*arguments):
        gc.collect()
        alive.append(sum(type(item) is torch.Tensor for item in gc.get_objects()))
        return on_slice(*arguments)

    monkeypatch.setattr(Bank, "_on_slice", counting)
    bank.matrix(torch.linspace(0, 1, 4000, dtype=torch.float64)[:, None], bank.members(4))
    assert len(alive) == 4 and alive[-1] == alive[1]
