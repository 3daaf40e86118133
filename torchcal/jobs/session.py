"""Sets a job up on its device and workers, runs it, and writes its result."""

from pathlib import Path

import torch

from torchcal import process
from torchcal.devices import choose_device
from torchcal.errors import InputError, TorchcalError, is_out_of_memory
from torchcal.gp import fused
from torchcal.jobs.context import Context
from torchcal.jobs.pipelines import PIPELINES
from torchcal.jobs.progress import Narrator
from torchcal.jobs.result import Result
from torchcal.mcmc.chains import Chains, Job
from torchcal.mcmc.distributed import Cluster
from torchcal.mcmc.store import Store
from torchcal.mcmc.workers import ForkedPool, Pool, Workers, available_cores
from torchcal.report.logs import Logs
from torchcal.results import folder as folders
from torchcal.results import stored
from torchcal.study import Study
from torchcal.wording import count


def check_extension(store: Store, study: Study) -> None:
    """Refuse to "extend" a job to fewer draws than it has."""
    draws = study.settings.sampler.draws
    stages = [store.read(name, Chains) for name in store.names() if name.startswith("coupled.")]
    lengths = [chains.length for chains in stages if chains.warmed == chains.warmup]
    if stored.OUTCOME in store and (coupled := stored.read_outcome(store).coupled):
        lengths.append(coupled.draws.shape[1])
    held = max(lengths, default=0)
    if isinstance(draws, int) and draws < held:
        raise InputError(
            f"sampler.draws = {draws}, but the job has {held} draws a chain already. Ask for at least that."
        )


def _hire(study: Study, device: torch.device) -> Workers:
    """One process for each group of chains, and the cores shared among them. A GPU takes all chains at once."""
    settings = study.settings.sampler
    cores = available_cores() if settings.workers == "auto" else int(settings.workers)
    processes = min(cores, settings.chains)
    if processes == 1 or device.type == "cuda":
        process.reuse_memory()
        return Workers()
    if cores // processes > 1 or not process.may_fork():
        return Pool(processes, cores // processes)
    with process.importing():  # once here, for all workers
        import torchcal.report.export  # noqa: F401

        fused.load_loops()
    return ForkedPool(processes)


def run_job(store: Store, study: Study, folder: Path | None, progress: bool, cluster: Cluster | None) -> Result:
    """Do whatever the store shows is still to be done."""
    settings = study.settings.sampler
    record = stored.read_job(store)
    device = choose_device(settings.device)
    store.device = device = cluster.use(device) if cluster else device
    logs = None if folder is None else Logs(folder / folders.LOGS)
    workers = cluster or _hire(study, device)
    narrator = Narrator(progress, logs)
    abandon = True
    try:
        # Chains stay in the batches they began in, since rounding depends on the batch.
        groups = store.remember("groups", int, lambda: min(workers.count, settings.chains))
        job = Job(store, workers, narrator, settings.seed, settings.chains, groups, settings.max_minutes)
        context = Context(study, job, record.kind, record.revision, local=cluster is None)
        narrator.say(f"Running on {device}, with {count(workers.count, 'worker')}.")
        for message in study.warnings:
            narrator.say(f"Warning: {message}")
        with torch.no_grad():
            conclusion = PIPELINES[record.kind](context)
        stored.write_outcome(store, conclusion.outcome)
        result = Result(store.detached(device), study.user_objects(), conclusion.emulator)
        if folder is not None:
            from torchcal.report.export import export

            narrator.begin("Writing the result and the report")
            export(result, folder, replay=False, workers=None if cluster else workers)
            stored.seal(store, record.revision)
        abandon = False
        return result
    except Exception as error:
        if not is_out_of_memory(error):
            abandon = not isinstance(error, TorchcalError)
            raise
        raise TorchcalError(
            'The job ran out of memory. Use fewer sampler.chains or sampler.workers, or approximation = "sparse" '
            "with a smaller rank for the emulator and the classifier."
        ) from error
    finally:
        narrator.close()
        workers.close(abandon)
