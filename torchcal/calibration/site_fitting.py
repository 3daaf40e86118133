"""Fits the normal sites of a likelihood that has no closed form, before any chain starts. See `terms.latent`."""

import torch
from torch import Generator

from torchcal import randomness
from torchcal.calibration.blocks import FieldEmulator
from torchcal.calibration.model import Model
from torchcal.calibration.search import good_fit
from torchcal.calibration.terms.latent import LatentValues
from torchcal.calibration.terms.sites import Sites

# Each round finds a good fit under the sites so far, and updates them there. The sites only affect how fast the chains
# mix, and after three damped updates under a hundredth of the first ones is left.
_ROUNDS = 3
_CANDIDATES = 128  # draws from the prior, from the best of which each fit starts


@torch.no_grad()
def fit_sites(model: Model, generator: Generator) -> Sites | None:
    """Sites that resemble the likelihood where the posterior lies. None if the model needs none."""
    for _ in range(_ROUNDS):
        latent = model.likelihood.term(LatentValues)
        if latent is None:
            return None
        start = model.origin(1)
        # At the true values' mean, a flexible discrepancy would make the noise seem smaller than it is.
        for term, columns in model.likelihood.by_term(start[:, model.auxiliary]):
            if term is latent:
                columns.copy_(randomness.normal(generator, *columns.shape))
        values = model.at(good_fit(model, start, _CANDIDATES, generator))
        mean, covariance, _ = FieldEmulator(model, values.hyper)(values.theta)
        states = model.likelihood.given(values.auxiliary).states(mean, covariance, values.errors)
        model = with_sites(model, latent.improved_sites(states[model.likelihood.terms.index(latent)]))
    return model.likelihood.sites


def with_sites(model: Model, sites: Sites | None) -> Model:
    """The same model with these sites."""
    return model if sites is None else Model(model.study, model.emulator, sites)
