"""The principal basis, which the dense twin takes as data."""

import numpy as np
import torch
from support.dense import tensor
from torch.testing import assert_close

from torchcal.emulator.basis import principal_basis

LOADINGS = np.random.default_rng(0).normal(size=(6, 6)) * [3, 2, 1, 0.2, 0.1, 0.1]


def outputs(count):
    return tensor(5 + np.random.default_rng(1).normal(size=(count, 6)) @ LOADINGS.T)


def test_components_and_truncation_add_up_to_the_covariance():
    values = outputs(40)
    basis, shares = principal_basis(values, 0.99, None), torch.linalg.svdvals(values - values.mean(0)).square()
    shares, count = shares.cumsum(0) / shares.sum(), len(basis.scores)
    assert shares[count - 2] < 0.99 <= shares[count - 1]
    assert_close(tensor(basis.share), shares[count - 1])
    assert_close(basis.scores.cov(), torch.eye(count).double())
    assert_close((values - basis.offset - basis.scores.T @ basis.loadings.T).T.cov(), basis.truncation)
    assert len(principal_basis(values, 0.99, 1).scores) == 1


def test_imputed_scores_err_by_as_much_as_their_uncertainty_says():
    """The mean of some 600 squared standard errors is within four of its sds: a false-alarm rate of about 1e-4."""
    values = outputs(2000)
    missing = torch.as_tensor(np.random.default_rng(2).random(values.shape) < 0.06)
    basis, gappy = principal_basis(values.masked_fill(missing, torch.nan), 0.99, None), missing.any(1)
    errors = basis.scores - torch.linalg.pinv(basis.loadings) @ (values - basis.offset).T
    assert errors[:, ~gappy].abs().max() < 1e-9
    assert (basis.uncertainty[:, ~gappy] == 0).all()
    ratios = (errors.square() / basis.uncertainty)[:, gappy].mean(1)
    assert (ratios - 1).abs().max() < 4 * (2 / gappy.sum()) ** 0.5
