"""Everything that a classifier plugin may import from torchcal.

`PyroClassifier`, `SklearnClassifier` and `GPyTorchClassifier` are the short ways to write one. `Classifier`, `Runs`,
`State`, `Realisation`, `OnSlice` and `InputError` are the full interface. The rest is the toolkit that the
built-in plugins are made of.
"""

from torchcal.classifiers.adapters.probabilistic import PyroClassifier
from torchcal.classifiers.adapters.scikit import SklearnClassifier
from torchcal.classifiers.adapters.variational import GPyTorchClassifier
from torchcal.classifiers.interface import Classifier, OnSlice, Realisation, Runs
from torchcal.errors import InputError
from torchcal.gp import linalg
from torchcal.gp.compiling import compiled
from torchcal.gp.correlation import Correlation, ProductCorrelation, join
from torchcal.gp.custom import make_correlation
from torchcal.gp.hosted import HostCorrelation
from torchcal.gp.paths import Paths, Waves
from torchcal.host import from_numpy, to_numpy
from torchcal.mcmc.hamiltonian import Hamiltonian
from torchcal.mcmc.metric import find_mode, fisher_root, laplace_root
from torchcal.mcmc.metropolis import RandomWalk, accept
from torchcal.mcmc.types import State, part, prefixed
from torchcal.priors.space import Quantity, Space, choose_prior, fixed, kernel_quantities, uniform
from torchcal.randomness import normal as draw_normal
from torchcal.randomness import uniform as draw_uniform
from torchcal.study import Prior
from torchcal.study.schema.settings import MANY_COLUMNS

__all__ = [
    "MANY_COLUMNS",
    "Classifier",
    "Correlation",
    "GPyTorchClassifier",
    "Hamiltonian",
    "HostCorrelation",
    "InputError",
    "OnSlice",
    "Paths",
    "Prior",
    "ProductCorrelation",
    "PyroClassifier",
    "Quantity",
    "RandomWalk",
    "Realisation",
    "Runs",
    "SklearnClassifier",
    "Space",
    "State",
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
    "part",
    "prefixed",
    "to_numpy",
    "uniform",
]
