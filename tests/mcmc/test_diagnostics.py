"""Effective sample sizes against a process whose own is known."""

import numpy as np
from scipy import stats

from torchcal.mcmc.diagnostics import diagnose


def test_blocks_correct_the_size_of_draws_with_a_low_flat_autocorrelation():
    """Each 16 successive draws share 3% of their variance, so the true size is the count over 1.45.

    The mean of 100 estimates has a standard error of 2%.
    """
    random = np.random.default_rng(0)
    shared = random.standard_normal((4, 20, 100)).repeat(16, 1)
    draws = 0.03**0.5 * shared + 0.97**0.5 * random.standard_normal(shared.shape)
    names = [str(i) for i in range(100)]
    plain, corrected = (
        stats.hmean([d.ess_bulk for d in diagnose(draws, names, block=block)]) / (4 * 320 / 1.45) for block in (1, 8)
    )
    assert plain > 1.1
    assert abs(corrected - 1) < 0.08
