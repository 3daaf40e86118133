"""The engine that a study asks for."""

from concurrent.futures import Executor

from torchcal.errors import InputError
from torchcal.simulators.engines.engine import Engine
from torchcal.simulators.engines.local import LocalEngine
from torchcal.simulators.engines.pool import PoolEngine
from torchcal.simulators.engines.slurm import SlurmEngine
from torchcal.study.schema.simulator import SimulatorSettings


def choose_engine(settings: SimulatorSettings, executor: Executor | None = None) -> Engine:
    parallel = None if settings.parallel == "auto" else settings.parallel
    if executor is not None and settings.engine != "local":
        raise InputError(f'There is an executor, and simulator.engine is "{settings.engine}".\nKeep one of them.')
    if executor is not None:
        return PoolEngine(executor, parallel)
    if settings.engine == "slurm":
        return SlurmEngine(settings.slurm, settings.timeout, parallel)
    return LocalEngine(parallel)
