"""What every stage is given, and what each has to say about its work."""

from dataclasses import dataclass, field

import torch

from torchcal import randomness
from torchcal.jobs import choices
from torchcal.mcmc.chains import Job, Plan
from torchcal.study import Choices, Study


@dataclass(frozen=True)
class Remarks:
    """
    Attributes:
        chosen: the settings that "auto" became before sampling.
        found: those that were known only afterwards, such as the number of draws.
    """

    chosen: Choices = field(default_factory=dict)
    found: Choices = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def __add__(self, other: "Remarks") -> "Remarks":
        chosen, found = self.chosen | other.chosen, self.found | other.found
        return Remarks(chosen, found, self.notes + other.notes, self.warnings + other.warnings)


@dataclass(frozen=True)
class Context:
    """
    Attributes:
        study: as it was given.
        local: whether all workers share this machine's memory.
    """

    study: Study
    job: Job
    kind: str
    revision: int
    local: bool

    @property
    def device(self) -> torch.device:
        return torch.device(self.job.store.device)

    def seed(self, *labels: int | str) -> int:
        return randomness.derive_seed(self.job.seed, *labels)

    def plan(self, time_share: float = 1.0, fewest: int = 0) -> Plan:
        """When calibration chains stop: at the study's counts or on convergence, but not before `fewest` draws."""
        settings = self.study.settings.sampler
        warmup, draws = (None if value == "auto" else int(value) for value in (settings.warmup, settings.draws))
        return Plan(warmup, draws and max(draws, fewest), time_share, fewest)

    def choose(self, chosen: Choices) -> Remarks:
        """Tell the user now, and give the same for the outcome."""
        for line in choices.announcement(self.study, chosen):
            self.job.monitor.say(line)
        return Remarks(chosen=chosen)

    def note(self, *messages: str) -> Remarks:
        """Likewise."""
        for message in messages:
            self.job.monitor.say(message)
        return Remarks(notes=messages)
