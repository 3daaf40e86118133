"""A result's fitted GPyTorch kernels and its Pyro priors."""

from typing import Any

from gpytorch.kernels import Kernel
from torch import Tensor

from torchcal.calibration.model import Model
from torchcal.calibration.prior_bounds import make_model
from torchcal.classifiers.interface import Classifier
from torchcal.classifiers.kinds import latent_kernels
from torchcal.gp.export import fitted_kernel
from torchcal.results.outcome import Draws


def model_kernels(model: Model, values: Tensor) -> dict[str, Kernel]:
    """The emulator's and the discrepancy's, at the medians of posterior draws of all the model's values."""
    typical = model.split(values.median(0, keepdim=True).values)
    kernels = {}
    emulator = model.emulator.kernel(typical.hyper)
    if emulator is not None:
        kernels["emulator"] = emulator
    discrepancy = model.errors.kernel(typical.errors)
    if discrepancy is not None:
        kernels["discrepancy"] = fitted_kernel(*discrepancy)
    return kernels


def classifier_kernels(classifier: Classifier, draws: Draws) -> dict[str, Kernel]:
    """The latent function's, or one for each kind of failure, at the medians of its hyperparameters."""
    medians = draws.frame()[draws.names].median()
    return latent_kernels(classifier, {str(name): float(value) for name, value in medians.items()})


def model_priors(model: Model) -> dict[str, Any]:
    """By the names of the draws' columns. A default's upper bound is raised as it was for the job."""
    return make_model(model.study, model.emulator)[0].reported_space.distributions()


def classifier_priors(classifier: Classifier) -> dict[str, Any]:
    """By the names that [hyperparameters] gives them."""
    return {f"classifier.{name}": prior for name, prior in classifier.declared_priors().items()}
