"""`torchcal.campaign`: design, run and refit in waves, then calibrate on all the runs."""

import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from concurrent.futures import Executor
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchcal import records
from torchcal.errors import InputError
from torchcal.jobs import api as jobs
from torchcal.jobs.campaign import fingerprint
from torchcal.jobs.campaign.opening import Request, open_ledger
from torchcal.jobs.campaign.watch import Watch
from torchcal.jobs.terminal import Terminal
from torchcal.mcmc.store import Store
from torchcal.results import folder as folders
from torchcal.results import stored
from torchcal.simulators.dispatch import Dispatcher
from torchcal.simulators.engines.choice import choose_engine
from torchcal.simulators.engines.engine import Engine
from torchcal.simulators.ledger import TABLE, Ledger, read_header
from torchcal.simulators.simulator import Simulator
from torchcal.simulators.suspicion import Patience
from torchcal.simulators.verdict import describe
from torchcal.study import Study
from torchcal.study.schema.simulator import RUNS_PER_PARAMETER, parse_simulator
from torchcal.study.schema.validation import given_keys
from torchcal.wording import count

if TYPE_CHECKING:
    from torchcal.jobs.result import Result
    from torchcal.results.campaign import Campaign

_KEPT_KEYS = ("timeout", "parallel", "engine", "slurm", "max_log_mb", "folder", "files", "templates")


def campaign(
    study: Study,
    simulator: Any = None,
    *,
    max_runs: int | None = None,
    batch: int | str | None = None,
    executor: Executor | None = None,
    out: jobs.PathLike | None = None,
    force: bool = False,
    keep_runs: bool = False,
    classifier: Any = None,
    emulator: Any = None,
    progress: bool = True,
    **sampler: Any,
) -> "Result":
    """Run the simulator in waves until the posterior is settled or the runs are spent, and calibrate on all of them.

    Args:
        simulator: a function from keywords to a mapping of outputs, or a mapping like the study's [simulator] section.
            Each call has a process and a folder of its own. By default it is the study's.
        max_runs, batch: the keys of the study's [campaign] section.
        executor: any `concurrent.futures.Executor` whose workers see `out`. It is not shut down.
        out: the folder for the runs and the result. The same call continues what it holds. Without one, the runs'
            folders are temporary.
        force: start again, and set the runs that `out` holds aside.
        keep_runs: go on with those runs although the simulator, the priors or the measurements have changed.
        classifier, emulator, progress, sampler: as for `calibrate`.
    """
    study = jobs.configured(study, classifier, sampler, emulator)
    given = {"campaign.max_runs": max_runs, "campaign.batch": batch}
    study = study.with_settings({key: value for key, value in given.items() if value is not None})
    if simulator is not None:
        study.simulator = parse_simulator(_merged(study, simulator))
    request = Request("campaign", "", force, keep_runs)
    return jobs.warned(run_campaign(study, out, request, progress, executor))


def _merged(study: Study, simulator: Any) -> dict[str, Any]:
    """A new function or command keeps the study's limits and engine. Other keys alone amend the study's section."""
    new = dict(simulator) if isinstance(simulator, Mapping) else {"function": simulator}
    old = given_keys(study.simulator)
    return ({key: old[key] for key in _KEPT_KEYS if key in old} if {"function", "command"} & set(new) else old) | new


def run_campaign(
    study: Study, out: jobs.PathLike | None, request: Request, progress: bool, executor: Executor | None = None
) -> "Result":
    study.require_objects()
    study.require_campaign()
    from torchcal.jobs.campaign.readiness import require_plugins

    require_plugins(study)
    simulator = Simulator(study)
    engine = choose_engine(simulator.settings, executor)
    with workplace(out, engine, "campaign") as folder, folders.locked(folder):
        with closing(Terminal(progress)) as terminal:
            ledger = open_ledger(folder, simulator, fingerprint.of_study(simulator, study), request, terminal.say)
            known = _held_campaign(folder, ledger, study)
            if known is None:
                ledger.amend(finished=False)
                grown, account = _make_runs(study, simulator, engine, ledger, terminal, logs=out is not None)
        if out is None:
            return jobs.start("calibrate", grown, None, False, progress, None, account)
        if known is None:
            result = jobs.start_in(folder, "calibrate", grown, True, progress, None, account)
        else:
            given = {f"sampler.{key}": value for key, value in study.settings.given()["sampler"].items()}
            changes = {key: value for key, value in given.items() if key in jobs.RESUMABLE}
            result = jobs.continue_in(folder, changes, study.user_objects(), progress)
        from torchcal.report.wave_logs import remove_live_logs

        remove_live_logs(folder / folders.LOGS)
        ledger.amend(finished=True)
        return result


@contextmanager
def workplace(out: jobs.PathLike | None, engine: Engine, kind: str) -> Iterator[Path]:
    """The folder `out`, or else a temporary one, which is removed unless something went wrong in it."""
    if out is not None:
        yield Path(out)
        return
    folder = temporary_folder(engine, kind)
    try:
        yield folder
    except BaseException as error:
        if read_header(folder) is None:
            shutil.rmtree(folder, ignore_errors=True)
        else:
            error.add_note(f"The runs are kept. To go on with them, call again with out={str(folder)!r}.")
        raise
    shutil.rmtree(folder, ignore_errors=True)


def temporary_folder(engine: Engine, kind: str) -> Path:
    """A cluster's nodes each have a /tmp of their own, and usually share the working directory."""
    return Path(tempfile.mkdtemp(prefix=f"torchcal-{kind}-", dir=os.getcwd() if engine.outlives_driver else None))


def _budget(study: Study) -> int:
    max_runs = study.campaign.max_runs
    free = sum(column.prior is None or column.prior.kind != "fixed" for column in study.parameters)
    return RUNS_PER_PARAMETER * free if max_runs == "auto" else max_runs


def _basis(ledger: Ledger) -> str:
    assert ledger.header is not None
    own = ledger.header.fingerprint
    settings = {key: text for key, text in own.settings.items() if key not in jobs.RESUMABLE}
    runs = [(run.values, run.status, records.to_tree(run.outputs)) for run in ledger.runs.values()]
    return fingerprint.digest(own.columns, own.meaning, settings, runs)


def _held_campaign(folder: Path, ledger: Ledger, study: Study) -> "Campaign | None":
    """The campaign of the folder's job, if that rests on these very runs, and no more runs are called for."""
    work = folders.unfinished(folder)
    held = stored.read_campaign(Store(work / folders.STATE)) if folders.has_job(work) else None
    if held is None or held.basis != _basis(ledger):
        return None
    return held if held.summary.stopped == "settled" or held.summary.runs >= _budget(study) else None


def _make_runs(
    study: Study, simulator: Simulator, engine: Engine, ledger: Ledger, terminal: Terminal, logs: bool
) -> tuple[Study, "Campaign"]:
    watch = Watch(terminal, ledger, _budget(study))
    for note in simulator.notes:
        watch.say(note)
    where = {"local": f"{engine.slots} at a time", "slurm": "as Slurm jobs"}.get(engine.name, "through the executor")
    made = f"Continuing after {count(len(ledger.ended()), 'run')}, with" if ledger.runs else "A campaign of"
    watch.begin(f"{made} at most {count(watch.goal, 'run')}, {where}")
    with Dispatcher(simulator, ledger, engine, watch, Patience()) as dispatcher:
        from torchcal.jobs.campaign.waves import WaveLoop
        from torchcal.report.logs import Logs
        from torchcal.report.wave_logs import LIVE, WaveLogs, remove_live_logs

        remove_live_logs(ledger.folder / folders.LOGS)
        names = [column.name for column in study.parameters]
        live = WaveLogs(Logs(ledger.folder / folders.LOGS, LIVE), names) if logs else None
        waves = WaveLoop(study, simulator, ledger, watch, live)
        waves.run(dispatcher)
    failures = [run for run in ledger.ended() if run.status == "failed"]
    try:
        waves.planner.require_result()
    except InputError as error:
        last = failures[-1] if failures else None
        shown = f"\nRun {last.number} failed: {last.reason}\n{describe(ledger.run_folder(last.number))}" if last else ""
        raise InputError(f"{error}\nThe runs are in {ledger.folder / TABLE}.{shown}") from None
    return waves.planner.study, waves.account(_basis(ledger))
