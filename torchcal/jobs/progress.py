"""Tells the user, and TensorBoard, how a job is going."""

from torch import Tensor

from torchcal import host
from torchcal.jobs.terminal import Terminal
from torchcal.mcmc.chains import Monitor
from torchcal.report.logs import Logs


class Narrator(Terminal, Monitor):
    def __init__(self, visible: bool, logs: Logs | None) -> None:
        super().__init__(visible)
        self.logs = logs

    def record(self, stage: str, entry: dict[str, float], names: list[str], trace: Tensor) -> None:
        if self.logs is not None:
            self.logs.round(stage, entry, names, host.to_numpy(trace))
