"""The entry points. A job is recorded in its folder before torch is imported, so it can always be resumed."""

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchcal.errors import InputError, TorchcalWarning
from torchcal.mcmc.store import Store
from torchcal.results import folder as folders
from torchcal.study import Study

if TYPE_CHECKING:
    from torchcal.mcmc.distributed import Cluster
    from torchcal.results.result import Result

PathLike = str | os.PathLike[str]
_RESUMABLE = ("sampler.draws", "sampler.max_minutes", "sampler.max_memory_gb", "sampler.workers", "sampler.device")


def calibrate(
    study: Study,
    *,
    classifier: Any = None,
    out: PathLike | None = None,
    force: bool = False,
    progress: bool = True,
    **sampler: Any,
) -> "Result":
    """Calibrate with and without the failures.

    Args:
        classifier: a plugin's name or class, or a mapping like the study's [classifier] section.
        out: a folder for checkpoints and TensorBoard logs as the job runs, and for the result when it ends.
        force: replace a result that `out` holds.
        progress: say on standard error what is going on.
        sampler: any key of the study's [sampler] section, such as `seed` or `coupling`.
    """
    return _warned(start("calibrate", _configured(study, classifier, sampler), out, force, progress))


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
    return _warned(start("classify", _configured(study, classifier, sampler), out, force, progress))


def compare(
    study: Study, *, out: PathLike | None = None, force: bool = False, progress: bool = True, **sampler: Any
) -> "Result":
    """Rank every known classifier, under C1 and C2, by held-out log loss. `result.summary()` is the ranking."""
    return _warned(start("compare", _configured(study, None, sampler), out, force, progress))


def resume(
    folder: PathLike, *, objects: Mapping[str, Any] | None = None, progress: bool = True, **sampler: Any
) -> "Result":
    """Continue an interrupted job, or extend a finished one with `draws` or `max_minutes`."""
    return _warned(
        continue_job(Path(folder), {f"sampler.{key}": value for key, value in sampler.items()}, objects, progress)
    )


def _configured(study: Study, classifier: Any, sampler: dict[str, Any]) -> Study:
    if not isinstance(study, Study):
        raise InputError(f"Expected a torchcal.Study, not a {type(study).__name__}. See torchcal.Study.from_file.")
    changes = {f"sampler.{key}": value for key, value in sampler.items()}
    if classifier is not None:
        section = classifier if isinstance(classifier, Mapping) else {"name": classifier}
        changes |= {f"classifier.{key}": value for key, value in section.items()}
    return study.with_settings(changes)


def _warned(result: "Result") -> "Result":
    for message in result.warnings:
        warnings.warn(message, TorchcalWarning, stacklevel=3)
    return result


def _record(store: Store, kind: str, study: Study, revision: int) -> None:
    meta, arrays = study.to_payload()
    store.put("job", {"format": folders.FORMAT, "kind": kind, "revision": revision, "study": meta, "arrays": arrays})


def start(
    kind: str, study: Study, out: PathLike | None, force: bool, progress: bool, cluster: "Cluster | None" = None
) -> "Result":
    """Run a new job of this kind, in memory or in the folder `out`."""
    study.require_objects()
    study.require_calibration() if kind == "calibrate" else study.require_success()
    if out is None:
        from torchcal.jobs.session import run_job

        store = Store(None)
        _record(store, kind, study, 0)
        return run_job(store, study, None, progress, cluster)
    folder = Path(out)
    with folders.locked(folder):
        work = folders.claim(folder, force)
        store = Store(work / folders.STATE)
        _record(store, kind, study, 0)
        from torchcal.jobs.session import run_job

        try:
            result = run_job(store, study, work, progress, cluster)
        except InputError:
            folders.mark_refused(work) if "clock" in store else folders.discard(work)
            raise
        folders.commit(folder, work)
    return result


def continue_job(
    folder: Path,
    changes: dict[str, Any],
    objects: Mapping[str, Any] | None,
    progress: bool,
    cluster: "Cluster | None" = None,
) -> "Result":
    """Carry on with whatever the folder's job still has to do, after applying `changes` to its settings."""
    for key in changes:
        if key not in _RESUMABLE:
            raise InputError(f"{key} cannot change once a job has started. `resume` takes {', '.join(_RESUMABLE)}.")
    if not folder.is_dir():
        folders.open_state(folder)
    with folders.locked(folder):
        work = folders.unfinished(folder)
        store = folders.open_state(work).verified()
        job = store.get("job")
        before = Study.from_payload(job["study"], job["arrays"], objects)
        study = before.with_settings(changes)
        goals = [(each.settings.sampler.draws, each.settings.sampler.max_minutes) for each in (before, study)]
        finished = (work / "summary.json").exists() and "exported" in store and store.get("exported") == job["revision"]
        from torchcal.jobs.session import check_extension, run_job
        from torchcal.results.result import load

        if finished and goals[0] == goals[1]:
            folders.commit(folder, work)
            return load(folder, objects)
        study.require_objects()
        check_extension(store, study)
        if changes:
            _record(store, job["kind"], study, job["revision"] + (goals[0] != goals[1]))
        result = run_job(store, study, work, progress, cluster)
        folders.commit(folder, work)
    return result
