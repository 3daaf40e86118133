"""What the dispatcher asks of an engine. A try is known by its control folder, which holds its ticket."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path

from torchcal.simulators.process import ticket as tickets
from torchcal.simulators.process.logs import tail
from torchcal.simulators.process.ticket import Ended
from torchcal.simulators.verdict import RunVerdict


class Engine(ABC):
    """
    Attributes:
        slots: The most tries to hand over at once, or None if the engine keeps a queue of its own.
        outlives_driver: Whether tries go on when the driver dies, for another to collect.
        shortest_pause: The least time between two looks at a try, in seconds.
    """

    name: str
    slots: int | None
    outlives_driver = False
    shortest_pause = 0.005

    def environment(self) -> dict[str, str]:
        """Variables for a run, unless the user has set them."""
        return {}

    @abstractmethod
    def start(self, control: Path, run: int) -> None:
        """Have the supervisor run on this ticket."""

    @abstractmethod
    def poll(self, control: Path) -> Ended | RunVerdict | None:
        """None while the try is queued or running. Then its report, or the engine's own verdict if it knows better."""

    @abstractmethod
    def stop(self, controls: Sequence[Path]) -> None:
        """End these tries, whose tickets have been withdrawn."""

    def close(self) -> None:  # noqa: B027
        """Release whatever the engine holds for its tries."""

    def trouble(self) -> str:
        """What keeps the engine from knowing how its tries stand, if anything does."""
        return ""


def silent_end(control: Path) -> RunVerdict:
    """A supervisor that left no report was killed, or could not work."""
    said = tail(str(control / tickets.ERRORS), 1)
    return RunVerdict("lost", "the process that watched it " + (f"failed: {said[0]}" if said else "was killed"))
