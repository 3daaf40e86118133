"""How much memory an emulator needs, estimated before it is fitted."""

from typing import NamedTuple

from torchcal.emulator.basis import MOST_AUTOMATIC_COMPONENTS
from torchcal.emulator.builtin.sparse import PANEL, block_size
from torchcal.study import Study


class Footprint(NamedTuple):
    """
    Attributes:
        series, rank: as the fitted emulator will have them, at most.
        numbers: how many float64 numbers it holds at its peak, over all processes.
        what, remedy: what those are for, and the setting that would make them fewer.
    """

    series: int
    rank: int
    numbers: float
    what: str
    remedy: str


def footprint(study: Study, chains: int, processes: int) -> Footprint:
    """For a study with resolved settings. A plugin is taken to need what an exact GP trained by autograd does."""
    settings = study.settings.emulator
    runs = int(study.success.sum())
    outputs = len(study.outputs)
    if settings.source == "function":
        return Footprint(outputs, 1, 4.0 * (processes + 1) * outputs**2, f"{outputs:,} outputs", "fewer outputs")
    series = outputs if settings.basis == "none" else min(outputs, MOST_AUTOMATIC_COMPONENTS)
    copies = processes + (processes > 1)
    held = (1 + 2 * copies) * series  # square matrices that stay, in every process
    rank = int(settings.rank) if settings.source == "gp" else runs
    if settings.source != "gp":
        numbers = (12.0 * processes + held) * runs**2
        what = f"your emulator of {runs:,} runs, if it is an exact GP"
        remedy = 'emulator.name = "gp"'
    elif settings.fit == "joint":
        numbers = 8.0 * chains * series * runs**2
        what = f"a joint emulator of {runs:,} runs"
        remedy = 'emulator.fit = "runs_only"'
    elif settings.approximation == "exact":
        numbers = (7.0 * min(processes, series) + held) * runs**2
        what = f"an exact emulator of {runs:,} runs"
        remedy = 'emulator.approximation = "sparse"'
    else:
        block = min(runs, block_size(rank, series))
        solving = min(processes, series) * block * (block / 2 + 3 * PANEL)
        numbers = max(solving, 1.3 * runs * rank) + (8.0 + held) * rank**2
        what = f"a sparse emulator of rank {rank:,}"
        remedy = f"emulator.rank = {max(1, rank // 2)}"
    if settings.basis == "none" and outputs > MOST_AUTOMATIC_COMPONENTS:
        what = f"{outputs:,} emulators"
        remedy = 'emulator.basis = "auto"'
    return Footprint(series, rank, numbers, what, remedy)
