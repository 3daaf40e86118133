"""The coupling "paper": Algorithm 2 as printed, the reference that the fast samplers are compared with."""

import torch
from torch import Generator, Tensor

from torchcal import host, randomness
from torchcal.calibration.blocks import FieldEmulator, log_likelihood, redraw_auxiliary
from torchcal.calibration.effort import Effort
from torchcal.calibration.model import Model
from torchcal.calibration.weight import Gate
from torchcal.classifiers.admissibility import Bank
from torchcal.classifiers.sampler import kept, trace_row
from torchcal.classifiers.setup import blame
from torchcal.mcmc.chains import Round, Sampler
from torchcal.mcmc.diagnostics import Diagnosis, diagnose
from torchcal.mcmc.metropolis import RandomWalk, accept
from torchcal.mcmc.types import State, part, prefixed

# A random walk needs some ten times the iterations of Hamiltonian Monte Carlo.
_WARMUP = 1500
_FEWEST_DRAWS = 2000
_INITIAL_SD = 0.05  # of the walks, in prior sds. It is small, so that they move from the start and can learn.


class PaperSampler(Sampler):
    """Each iteration steps the classifier, then the hyperparameters, then theta if a fresh draw admits it.

    As the paper suggests, chains start from the separate fits: `classifier_states` are the last states of the
    bank's chains, and `starts` are admissible draws. The trace is the unconstrained coordinates, then the classifier's.
    """

    def __init__(self, model: Model, bank: Bank, classifier_states: list[State], starts: Tensor) -> None:
        self.model = model
        self.classifier_states = classifier_states
        self.starts = starts
        self.classifier = bank.classifier
        self.slice = (bank.x, bank.weights, bank.p_tol, bank.rule)  # not the bank itself, which workers need not hold
        self.classifier_names = list(self.classifier.trace(classifier_states[0]))
        self.round_size = 2 * Effort.of(model).round_size
        self.warmup = _WARMUP
        self.fewest_draws = _FEWEST_DRAWS
        self.parameters = model.theta_space.size
        self.blocks = {"hyperparameters": slice(self.parameters, model.auxiliary.start), "theta": model.theta}
        if model.auxiliary.start == self.parameters:
            del self.blocks["hyperparameters"]

    @property
    def device(self) -> torch.device:
        return self.model.device

    def report(self, trace: Tensor) -> tuple[list[str], Tensor]:
        model = self.model
        names = [*model.names, *(f"classifier.{name}" for name in self.classifier_names)]
        return names, torch.cat([model.report(trace), trace[..., model.space.size :]], -1)

    def diagnose(self, trace: Tensor) -> list[Diagnosis]:
        """Algorithm 1's own hyperparameters are not held to the rule; the bank's are."""
        return diagnose(host.to_numpy(self.model.monitored(trace)), self.model.names, self.parameters)

    def start(self, chains: int, generator: Generator) -> State:
        free = self.starts[randomness.integers(generator, len(self.starts), chains)]
        state = {"free": free}
        for name, span in self.blocks.items():
            state |= prefixed(RandomWalk.initial_state(free[:, span], _INITIAL_SD), f"{name}.")
        return state

    def pool(self, states: list[State], trace: Tensor | None, generator: Generator) -> list[State]:
        if trace is not None:
            return states
        return [state | prefixed(own, "classifier.") for state, own in zip(states, self.classifier_states, strict=True)]

    def _log_density(self, free: Tensor) -> Tensor:
        """The ordinary posterior's, with the user's weight, at `chains x size` positions."""
        values, log_prior, _ = self.model.space.evaluate(free)
        return log_prior + log_likelihood(self.model, values, False)[0] + Gate(self.model)(free.unsqueeze(1))[:, 0]

    def _admits(self, latent: State, free: Tensor, generator: Generator) -> Tensor:
        """Step 1.3: whether a fresh predictive draw on the slice admits each chain's theta."""
        seeds = randomness.seeds(generator, len(free))
        draw = Bank(self.classifier, self.classifier.precompute(kept(latent), seeds), seeds, *self.slice)
        theta = self.model.theta_space.values(free[:, self.model.theta])
        return draw.tester(draw.members())(theta.unsqueeze(1))[:, 0]

    def run(self, state: State, iterations: int, tuning: bool, generator: Generator) -> Round:
        model = self.model
        free = state["free"]
        latent = part(state, "classifier.")
        walks = {name: RandomWalk(part(state, f"{name}.")) for name in self.blocks}
        current = self._log_density(free)
        acceptance = free.new_zeros(len(walks))
        failures = free.new_zeros(1)
        trace = []
        for _ in range(iterations):
            with blame(self.classifier.name):
                latent = self.classifier.paper_step(latent, generator, tuning)
            for i, (name, span) in enumerate(self.blocks.items()):
                proposal = free.clone()
                proposal[:, span] = walks[name].propose(free[:, span], generator)
                proposed = self._log_density(proposal)
                fits = accept(proposed - current, generator)
                accepted = fits
                if name == "theta":
                    with blame(self.classifier.name):
                        accepted = fits & self._admits(latent, proposal, generator)
                free = torch.where(accepted.unsqueeze(-1), proposal, free)
                current = torch.where(accepted, proposed, current)
                if tuning:  # shorter steps would not get a theta out of a region that has become inadmissible
                    walks[name].tune(free[:, span], fits)
                acceptance[i] += accepted.double().mean() / iterations
                failures += proposed.isnan().sum()
            if model.likelihood.auxiliary:
                free = free.clone()
                redraw_auxiliary(model, free, FieldEmulator(model, model.at(free).hyper), generator)
                current = self._log_density(free)
            trace.append(torch.cat([free, trace_row(self.classifier, latent)], -1))

        state = {"free": free} | prefixed(latent, "classifier.")
        for name, walk in walks.items():
            state |= prefixed(walk.state, f"{name}.")
        names = [*(f"acceptance/{name}" for name in walks), "count.failed_factorisations"]
        rates = dict(zip(names, torch.cat([acceptance, failures]).tolist(), strict=True))
        return Round(state, torch.stack(trace, 1), {}, rates)
