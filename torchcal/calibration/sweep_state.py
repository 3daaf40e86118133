"""The state of the calibration's chains as typed records, and its flat form, whose keys are a checkpoint's format."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from torchcal.mcmc.adaptation import Tuning
from torchcal.mcmc.mixture import Mixture
from torchcal.mcmc.ridge import Ridge
from torchcal.mcmc.types import State, part, prefixed

BLOCKS = ("main", "errors", "emulator")


class Proposals(NamedTuple):
    """What the jumps of all chains share.

    Attributes:
        surveyed, learnt: mixtures fitted to the survey's particles, and to the draws of warm-up.
        jump: the blend of those that jumps are drawn from.
        jumps_suffice: whether jumps alone are nearly independent draws.
        ridge: the thin, curved ridge on which the draws lie, if they do.
    """

    surveyed: Mixture
    learnt: Mixture
    jump: Mixture
    jumps_suffice: Tensor
    ridge: Ridge | None = None


class SurrogateState(NamedTuple):
    """A surrogate that is in use.

    Attributes:
        kernel: the state of a `SurrogateTransition`.
        exact_pace: how fast the chains moved without it.
        tally: how many of its draws were distinct new points, and how many it has made.
        from_residuals: whether it was fitted to the residuals, and so takes the place of the main block's HMC.
    """

    kernel: State
    exact_pace: Tensor
    tally: Tensor
    from_residuals: bool = False


@dataclass(frozen=True)
class SweepState:
    """One group of chains.

    Attributes:
        position: `chains x size` unconstrained coordinates.
        tunings: of each block's Hamiltonian Monte Carlo, by its name in `BLOCKS`.
        particles: the survey's, which cover the modes of the main block.
        squared_jump: a running mean of the squared distance that a jump moves each coordinate of the main block.
        members: under a bank, the `chains x members` realisations that the chains carry.
        proposals: None until the groups have first been pooled.
        training: rows of a position, its log density and its gradient, for as long as a surrogate may yet pay.
        poolings: how often the groups have pooled their draws of warm-up.
    """

    position: Tensor
    tunings: dict[str, Tuning]
    particles: Tensor
    squared_jump: Tensor
    members: Tensor | None = None
    proposals: Proposals | None = None
    training: Tensor | None = None
    surrogate: SurrogateState | None = None
    poolings: Tensor | None = None

    @classmethod
    def from_state(cls, state: State) -> "SweepState":
        """The inverse of `to_state`."""
        blocks = {name: part(state, f"{name}.") for name in BLOCKS}
        tunings = {name: Tuning.from_state(entries) for name, entries in blocks.items() if entries}
        proposals = None
        if "jumps_suffice" in state:
            ridge = part(state, "ridge.")
            proposals = Proposals(
                surveyed=Mixture.from_state(part(state, "surveyed.")),
                learnt=Mixture.from_state(part(state, "learnt.")),
                jump=Mixture.from_state(part(state, "jump.")),
                jumps_suffice=state["jumps_suffice"],
                ridge=Ridge.from_state(ridge) if ridge else None,
            )
        surrogate = None
        kernel = part(state, "shortcut.")
        if kernel:
            exact_pace = kernel.pop("exact_pace")
            tally = kernel.pop("record")
            surrogate = SurrogateState(kernel, exact_pace, tally, kernel.pop("from_residuals", None) is not None)
        return cls(
            position=state["free"],
            tunings=tunings,
            particles=state["particles"],
            squared_jump=state["jumped"],
            members=state.get("members"),
            proposals=proposals,
            training=state.get("lessons"),
            surrogate=surrogate,
            poolings=state.get("poolings"),
        )

    def to_state(self) -> State:
        """The form that is checkpointed, and sent to workers."""
        state = {"free": self.position, "particles": self.particles, "jumped": self.squared_jump}
        for name, tuning in self.tunings.items():
            state |= prefixed(tuning.to_state(), f"{name}.")
        if self.members is not None:
            state["members"] = self.members
        if self.proposals is not None:
            state |= prefixed(self.proposals.surveyed.to_state(), "surveyed.")
            state |= prefixed(self.proposals.learnt.to_state(), "learnt.")
            state |= prefixed(self.proposals.jump.to_state(), "jump.")
            state["jumps_suffice"] = self.proposals.jumps_suffice
            if self.proposals.ridge is not None:
                state |= prefixed(self.proposals.ridge.to_state(), "ridge.")
        if self.training is not None:
            state["lessons"] = self.training
        if self.surrogate is not None:
            bookkeeping = {"exact_pace": self.surrogate.exact_pace, "record": self.surrogate.tally}
            if self.surrogate.from_residuals:  # an empty marker, which can be read without waiting for the device
                bookkeeping["from_residuals"] = self.position.new_empty(0)
            state |= prefixed(self.surrogate.kernel | bookkeeping, "shortcut.")
        if self.poolings is not None:
            state["poolings"] = self.poolings
        return state
