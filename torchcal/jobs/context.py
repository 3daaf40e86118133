"""What every stage is given, and what each has to say about its work."""

from dataclasses import dataclass, field

import torch

from torchcal import randomness
from torchcal.jobs import choices
from torchcal.mcmc.chains import Job, Plan
from torchcal.study import Choices, Study


@dataclass(frozen=True)
class Remarks:
    """What a stage has to say in the result. Those of several stages are added together.

    Attributes:
        chosen: the settings that "auto" became before sampling.
        found: those that were known only afterwards, such as the number of draws.
    """

    chosen: Choices = field(default_factory=dict)
    found: Choices = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def __add__(self, other: "Remarks") -> "Remarks":
        return Remarks(
            chosen=self.chosen | other.chosen,
            found=self.found | other.found,
            notes=self.notes + other.notes,
            warnings=self.warnings + other.warnings,
        )


@dataclass(frozen=True)
class Context:
    """What every stage of one job is given.

    Attributes:
        study: as it was given, with no "auto" resolved.
        job: the store, the workers, the progress monitor, the seed and the time limit.
        kind: "calibrate", "classify" or "compare".
        revision: how often the job's goal has been extended.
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
        """A seed for the step that the labels name. It depends on nothing else, so a resumed job gets it again."""
        return randomness.derive_seed(self.job.seed, *labels)

    def plan(self, time_share: float = 1.0, fewest: int = 0) -> Plan:
        """When calibration chains stop: at the study's counts or on convergence, but not before `fewest` draws."""
        settings = self.study.settings.sampler
        warmup = None if settings.warmup == "auto" else int(settings.warmup)
        draws = None if settings.draws == "auto" else max(int(settings.draws), fewest)
        return Plan(warmup, draws, time_share, fewest)

    def choose(self, chosen: Choices) -> Remarks:
        """Show the user what "auto" became, and return the same for the result."""
        for line in choices.announcement(self.study, chosen):
            self.job.monitor.say(line)
        return Remarks(chosen=chosen)

    def note(self, *messages: str) -> Remarks:
        """Show the user these notes, and return them for the result."""
        for message in messages:
            self.job.monitor.say(message)
        return Remarks(notes=messages)
