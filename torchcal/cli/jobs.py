"""The commands that run a job: `demo`, `run`, `classify`, `compare` and `resume`."""

import os
import signal
import sys
from collections.abc import Callable
from importlib import resources
from pathlib import Path
from types import FrameType
from typing import TYPE_CHECKING, Annotated, Any

import typer

from torchcal.cli.app import SetOption, app
from torchcal.errors import InputError
from torchcal.study import Study, parse_overrides

if TYPE_CHECKING:
    from torchcal.results.result import Result

StudyArgument = Annotated[Path, typer.Argument(metavar="STUDY", help="The study file.")]
FolderArgument = Annotated[Path, typer.Argument(metavar="DIR", help="A result folder.")]
OutOption = Annotated[Path, typer.Option("--out", metavar="DIR", help="The folder for the result.")]
ForceOption = Annotated[bool, typer.Option("--force", help="Replace a result that DIR holds.")]


def _stop(number: int, _: FrameType | None) -> None:
    raise SystemExit(128 + number)


def _conduct(folder: Path, job: Callable[[Any], "Result"]) -> None:
    """Run a job and print its outcome. Under torchrun, only rank 0 does; the others serve it."""
    cluster = None
    signal.signal(signal.SIGTERM, _stop)
    if "RANK" in os.environ and int(os.environ.get("WORLD_SIZE", "1")) > 1:
        from torchcal.mcmc.distributed import Cluster

        cluster = Cluster()
        if cluster.rank:
            cluster.serve()
            return
    try:
        result = job(cluster)
    except (KeyboardInterrupt, SystemExit):
        cause = "Stopped, by a signal or because another worker died" if cluster else "Stopped"
        print(f"{cause}. Nothing is lost: continue with `torchcal resume {folder}`.", file=sys.stderr)
        raise
    except InputError:
        if cluster:
            cluster.stop()
        raise
    if cluster:
        cluster.stop()
    from torchcal.cli.outcome import show

    show(result, folder)


def _start(kind: str, study: Callable[[], Study], out: Path, force: bool) -> None:
    from torchcal.jobs.api import start

    _conduct(out, lambda cluster: start(kind, study(), out, force, True, cluster))


@app.command()
def demo(out: OutOption = Path("demo"), force: ForceOption = False, overrides: SetOption = None) -> None:
    """Write the paper's toy study into DIR, and run it."""

    def write() -> Study:
        files = {
            name: (resources.files("torchcal.cli") / "toy" / name).read_bytes()
            for name in ("runs.csv", "field.csv", "study.toml")
        }
        try:
            for name, content in files.items():
                if (out / name).exists() and (out / name).read_bytes() != content and not force:
                    raise InputError(
                        f"{out / name} exists, and is not the demo's. Choose another folder, or add --force."
                    )
            out.mkdir(parents=True, exist_ok=True)
            for name, content in files.items():
                (out / name).write_bytes(content)
        except OSError as error:
            raise InputError(
                f"Cannot write to {out}: {error.strerror}. Choose a folder that you can write to."
            ) from None
        return Study.from_file(out / "study.toml", overrides or ())

    _start("calibrate", write, out, force)


@app.command()
def run(study: StudyArgument, out: OutOption, force: ForceOption = False, overrides: SetOption = None) -> None:
    """Calibrate with and without the failures, and write a result."""
    _start("calibrate", lambda: Study.from_file(study, overrides or ()), out, force)


@app.command()
def classify(study: StudyArgument, out: OutOption, force: ForceOption = False, overrides: SetOption = None) -> None:
    """Fit and assess the classifier alone."""
    _start("classify", lambda: Study.from_file(study, overrides or ()), out, force)


@app.command()
def compare(study: StudyArgument, out: OutOption, force: ForceOption = False, overrides: SetOption = None) -> None:
    """Rank every installed classifier, under C1 and C2, by held-out score."""
    _start("compare", lambda: Study.from_file(study, overrides or ()), out, force)


@app.command()
def resume(folder: FolderArgument, overrides: SetOption = None) -> None:
    """Continue an interrupted job, or extend one with --set sampler.draws=N."""
    from torchcal.jobs.api import continue_job

    _conduct(folder, lambda cluster: continue_job(folder, parse_overrides(overrides or ()), None, True, cluster))
