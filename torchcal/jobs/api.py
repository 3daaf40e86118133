"""The entry points. A job is recorded in its folder before torch is imported, so it can always be resumed."""

import os
import sys
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchcal import process
from torchcal.errors import InputError, TorchcalError, TorchcalWarning
from torchcal.mcmc.store import Store
from torchcal.registry import CLASSIFIERS
from torchcal.results import folder as folders
from torchcal.results import plugins, stored
from torchcal.study import Study
from torchcal.study.study import plugin_section

if TYPE_CHECKING:
    from torchcal.jobs.result import Result
    from torchcal.mcmc.distributed import Cluster
    from torchcal.results.campaign import Campaign

PathLike = str | os.PathLike[str]
RESUMABLE = ("sampler.draws", "sampler.max_minutes", "sampler.max_memory_gb", "sampler.workers", "sampler.device")


def calibrate(
    study: Study,
    *,
    classifier: Any = None,
    emulator: Any = None,
    out: PathLike | None = None,
    force: bool = False,
    progress: bool = True,
    **sampler: Any,
) -> "Result":
    """Calibrate with and without the failures.

    Args:
        classifier: a plugin's name or class, or a mapping like the study's [classifier] section.
        emulator: likewise. The mapping may have a GPyTorch `model` or a `function` of your own.
        out: a folder for checkpoints and TensorBoard logs as the job runs, and for the result when it ends.
        force: replace a result that `out` holds.
        progress: say on standard error what is going on.
        sampler: any key of the study's [sampler] section, such as `seed` or `coupling`.
    """
    return warned(start("calibrate", configured(study, classifier, sampler, emulator), out, force, progress))


def classify(
    study: Study,
    *,
    classifier: Any = None,
    out: PathLike | None = None,
    force: bool = False,
    progress: bool = True,
    **sampler: Any,
) -> "Result":
    """Fit and assess the classifier alone. The arguments are those of `calibrate`."""
    return warned(start("classify", configured(study, classifier, sampler), out, force, progress))


def compare(
    study: Study, *, out: PathLike | None = None, force: bool = False, progress: bool = True, **sampler: Any
) -> "Result":
    """Rank every known classifier, under C1 and C2, by held-out log loss. `result.summary()` is the ranking."""
    return warned(start("compare", configured(study, None, sampler), out, force, progress))


def resume(
    folder: PathLike, *, objects: Mapping[str, Any] | None = None, progress: bool = True, **sampler: Any
) -> "Result":
    """Continue an interrupted job, or extend a finished one with `draws` or `max_minutes`."""
    return warned(
        continue_job(Path(folder), {f"sampler.{key}": value for key, value in sampler.items()}, objects, progress)
    )


def configured(study: Study, classifier: Any, sampler: Mapping[str, Any], emulator: Any = None) -> Study:
    """The study with the keywords of a call in place of its own settings."""
    if not isinstance(study, Study):
        raise InputError(f"Expected a torchcal.Study, not a {type(study).__name__}. See torchcal.Study.from_file.")
    changes = {f"sampler.{key}": value for key, value in sampler.items()}
    for section, given in (("classifier", classifier), ("emulator", emulator)):
        changes |= {f"{section}.{key}": value for key, value in plugin_section(given).items()}
    return study.with_settings(changes)


def warned(result: "Result") -> "Result":
    for message in result.warnings:
        warnings.warn(message, TorchcalWarning, stacklevel=3)
    return result


def start(
    kind: str,
    study: Study,
    out: PathLike | None,
    force: bool,
    progress: bool,
    cluster: "Cluster | None" = None,
    campaign: "Campaign | None" = None,
) -> "Result":
    """Run a new job of this kind, in memory or in the folder `out`. `campaign` is the one that made its runs."""
    study.require_objects()
    study.require_calibration() if kind == "calibrate" else study.require_success()
    if out is None:
        store = Store(None)
        stored.write_job(store, kind, study, 0, campaign)
        return _run(store, study, None, progress, cluster)
    folder = Path(out)
    with folders.locked(folder):
        if not force:
            folders.require_no_campaign_under_way(folder)
        return start_in(folder, kind, study, force, progress, cluster)


def start_in(
    folder: Path,
    kind: str,
    study: Study,
    force: bool,
    progress: bool,
    cluster: "Cluster | None" = None,
    campaign: "Campaign | None" = None,
) -> "Result":
    """The same, for a caller that holds the folder's lock and has checked the study."""
    work = folders.claim(folder, force)
    store = Store(work / folders.STATE)
    try:
        stored.write_job(store, kind, study, 0, campaign)
        if progress and work != folder:
            print(f"The job works in {work}, and replaces what {folder} holds once it is done.", file=sys.stderr)
        result = _run(store, study, work, progress, cluster)
    except TorchcalError as error:
        refused = isinstance(error, InputError)
        if stored.JOB not in store or (refused and (work != folder or "clock" not in store)):
            folders.discard(work)
        elif refused:
            folders.set_refused(work, True)
        raise
    folders.commit(folder, work)
    return result


def _run(store: Store, study: Study, work: Path | None, progress: bool, cluster: "Cluster | None") -> "Result":
    try:
        with process.importing():
            from torchcal.jobs.session import run_job

        return run_job(store, study, work, progress, cluster)
    except Exception as error:
        # Imports and compiled code turn Ctrl-C into errors of their own, which must not pass for bad input.
        cause: BaseException | None = error
        while cause is not None and not isinstance(cause, KeyboardInterrupt):
            cause = cause.__context__
        if cause is not None:
            raise cause from None
        raise


def _goal(study: Study) -> tuple[Any, float]:
    return study.settings.sampler.draws, study.settings.sampler.max_minutes


def continue_job(
    folder: Path,
    changes: Mapping[str, Any],
    objects: Mapping[str, Any] | None,
    progress: bool,
    cluster: "Cluster | None" = None,
) -> "Result":
    """Carry on with whatever the folder's job still has to do, after applying `changes` to its settings."""
    for key in changes:
        if key not in RESUMABLE:
            raise InputError(f"{key} cannot change once a job has started. `resume` takes {', '.join(RESUMABLE)}.")
    folders.require_no_campaign_under_way(folder)
    # A finished result is only read, so it needs no lock, and its folder may be read-only.
    if not (folder / folders.PENDING).exists() and _remaining(folder, changes, objects) is None:
        return _finished(folder, objects, progress)
    with folders.locked(folder):
        return continue_in(folder, changes, objects, progress, cluster)


def continue_in(
    folder: Path,
    changes: Mapping[str, Any],
    objects: Mapping[str, Any] | None,
    progress: bool,
    cluster: "Cluster | None" = None,
) -> "Result":
    """The same, for a caller that holds the folder's lock."""
    work = folders.unfinished(folder)
    remaining = _remaining(work, changes, objects)
    result = None if remaining is None else _continue(work, *remaining, progress, cluster)
    folders.commit(folder, work)
    return _finished(folder, objects, progress and work == folder) if result is None else result


def _finished(folder: Path, objects: Mapping[str, Any] | None, say: bool) -> "Result":
    if say:
        print(f"The job in {folder} has finished, and is left as it is.", file=sys.stderr)
    from torchcal.jobs.result import load

    return load(folder, objects)


def _remaining(work: Path, changes: Mapping[str, Any], objects: Mapping[str, Any] | None) -> tuple[Study, bool] | None:
    """The changed study and whether its goal is new, or None if there is nothing to do."""
    store = folders.open_state(work).verified()
    job = stored.read_job(store)
    if "sampler.draws" in changes and job.kind != "calibrate":
        raise InputError(
            f"sampler.draws counts the calibration's draws, and this job is `{job.kind}`. The classifier runs until "
            "it has converged: give it more time with sampler.max_minutes."
        )
    before = job.open(objects)
    study = before.with_settings(changes)
    extended = _goal(study) != _goal(before)
    return None if folders.is_complete(work, store) and not extended else (study, extended)


def _continue(work: Path, study: Study, extended: bool, progress: bool, cluster: "Cluster | None") -> "Result":
    with process.importing():
        from torchcal.jobs.session import check_extension

    store = Store(work / folders.STATE)
    study.require_objects()
    if not study.success.all() and study.settings.sampler.coupling != "none":
        plugins.require_plugins(store, study, [CLASSIFIERS], unchanged=True)
    if stored.read_job(store).kind == "calibrate":
        plugins.require_plugins(store, study, plugins.OF_MODEL, unchanged=True)
    if extended:
        check_extension(store, study)
    job = stored.read_job(store)
    clock = "clock" in store and store.get("clock")
    stored.write_job(store, job.kind, study, job.revision + extended)
    folders.set_refused(work, False)
    try:
        return _run(store, study, work, progress, cluster)
    except InputError:
        if clock == ("clock" in store and store.get("clock")):  # settings refused before any sampling are not kept
            store.put(stored.JOB, job)
        raise
