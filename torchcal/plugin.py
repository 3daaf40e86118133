"""Everything that a plugin may import from torchcal.

- Classifiers: `Classifier`, with `Runs`, `State`, `Realisation` and `OnSlice`. `PyroClassifier`, `SklearnClassifier`
  and `GPyTorchClassifier` are the short ways to write one.
- Emulators: `Emulator`, with `TrainingRuns`, `JointNormal` and `SeparableNormal`.
- Likelihoods: `Likelihood`.
- Acquisition rules: `Acquisition`, with `WaveRequest`.

The rest is `InputError`, and the toolkit that the built-in plugins are made of.
"""

from torchcal.classifiers.adapters.probabilistic import PyroClassifier
from torchcal.classifiers.adapters.scikit import SklearnClassifier
from torchcal.classifiers.adapters.variational import GPyTorchClassifier
from torchcal.classifiers.interface import Classifier, OnSlice, Realisation, Runs
from torchcal.emulator.interface import Emulator, JointNormal, SeparableNormal, TrainingRuns
from torchcal.errors import InputError
from torchcal.gp import linalg
from torchcal.gp.compiling import compiled
from torchcal.gp.correlation import Correlation, ProductCorrelation, join
from torchcal.gp.custom import make_correlation
from torchcal.gp.numpy_backend import HostCorrelation
from torchcal.gp.paths import Paths, Waves
from torchcal.host import from_numpy, one_thread, to_numpy
from torchcal.likelihoods.interface import Likelihood
from torchcal.mcmc.hamiltonian import Hamiltonian
from torchcal.mcmc.host_hamiltonian import HostHamiltonian
from torchcal.mcmc.metric import find_mode, fisher_root, laplace_root
from torchcal.mcmc.metropolis import RandomWalk, accept
from torchcal.mcmc.types import State, part, prefixed
from torchcal.planning.interface import Acquisition, WaveRequest
from torchcal.priors.space import Quantity, Space, choose_prior, fixed, kernel_quantities, uniform
from torchcal.randomness import normal as draw_normal
from torchcal.randomness import uniform as draw_uniform
from torchcal.study import Prior
from torchcal.study.schema.settings import MANY_COLUMNS

__all__ = [
    "MANY_COLUMNS",
    "Acquisition",
    "Classifier",
    "Correlation",
    "Emulator",
    "GPyTorchClassifier",
    "Hamiltonian",
    "HostCorrelation",
    "HostHamiltonian",
    "InputError",
    "JointNormal",
    "Likelihood",
    "OnSlice",
    "Paths",
    "Prior",
    "ProductCorrelation",
    "PyroClassifier",
    "Quantity",
    "RandomWalk",
    "Realisation",
    "Runs",
    "SeparableNormal",
    "SklearnClassifier",
    "Space",
    "State",
    "TrainingRuns",
    "WaveRequest",
    "Waves",
    "accept",
    "choose_prior",
    "compiled",
    "draw_normal",
    "draw_uniform",
    "find_mode",
    "fisher_root",
    "fixed",
    "from_numpy",
    "join",
    "kernel_quantities",
    "laplace_root",
    "linalg",
    "make_correlation",
    "one_thread",
    "part",
    "prefixed",
    "to_numpy",
    "uniform",
]
