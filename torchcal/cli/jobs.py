"""The commands that run a job: `demo`, `run`, `classify`, `compare` and `resume`."""

import os
import shlex
import sys
from collections.abc import Callable
from contextlib import suppress
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from torchcal.cli.app import PluginOption, SetOption, app
from torchcal.cli.stopping import stoppable
from torchcal.errors import InputError, TorchcalError
from torchcal.registry import files as plugin_files
from torchcal.study import Study, parse_overrides

if TYPE_CHECKING:
    from torchcal.jobs.result import Result

StudyArgument = Annotated[Path, typer.Argument(metavar="STUDY", help="The study file.")]
FolderArgument = Annotated[Path, typer.Argument(metavar="DIR", help="A result folder.")]
OutOption = Annotated[Path, typer.Option("--out", metavar="DIR", help="The folder for the result.")]
ForceOption = Annotated[bool, typer.Option("--force", help="Replace a result that DIR holds.")]
StrictOption = Annotated[bool, typer.Option("--strict", help="Exit with status 3 unless every check is ok.")]


def _conduct(folder: Path, job: Callable[[Any], "Result"], strict: bool) -> None:
    """Run a job and print its outcome. Under torchrun, only rank 0 does; the others serve it."""
    cluster = None
    if "RANK" in os.environ and int(os.environ.get("WORLD_SIZE", "1")) > 1:
        from torchcal.mcmc.distributed import Cluster

        cluster = Cluster()
        if cluster.rank:
            cluster.serve()
            return

    def farewell() -> str:
        from torchcal.results.folder import has_job

        cause = "Stopped, by a signal or because another worker died" if cluster else "Stopped"
        again = " ".join([str(folder), *map(shlex.quote, plugin_files.options())])
        advice = f"Nothing is lost: continue with `torchcal resume {again}`" if has_job(folder) else "No job had begun"
        return f"{cause}. {advice}."

    try:
        with stoppable(farewell):
            result = job(cluster)
    except TorchcalError as error:
        if cluster:  # said here, since torchrun may end this process once the others have gone
            print(f"Error: {error}", file=sys.stderr, flush=True)
            cluster.stop()
            sys.exit(2)
        raise
    if cluster:
        cluster.stop()
    from torchcal.cli.outcome import show

    show(result, folder)
    if strict and not result.trustworthy:
        raise typer.Exit(3)


def _start(kind: str, study: Callable[[], Study], out: Path, force: bool, strict: bool) -> None:
    from torchcal.jobs.api import start

    _conduct(out, lambda cluster: start(kind, study(), out, force, True, cluster), strict)


@app.command()
def demo(
    out: OutOption = Path("demo"),
    force: ForceOption = False,
    overrides: SetOption = None,
    strict: StrictOption = False,
    _: PluginOption = None,
) -> None:
    """Write the paper's toy study into DIR, and run it."""
    from torchcal.jobs.api import start
    from torchcal.results import folder as folders

    def job(cluster: Any) -> "Result":
        toy = resources.files("torchcal.cli") / "toy"
        files = {out / name: (toy / name).read_bytes() for name in ("runs.csv", "field.csv", "study.toml")}
        made = [path for path in (*files, out, *out.parents) if not os.path.exists(path)]
        try:
            _write_new(files, out)
            return start("calibrate", Study.from_file(out / "study.toml", overrides or ()), out, force, True, cluster)
        except InputError:
            for path in () if folders.has_job(out) and out in made else made:
                with suppress(OSError):
                    path.unlink() if path in files else path.rmdir()
            raise

    _conduct(out, job, strict)


def _write_new(files: dict[Path, bytes], out: Path) -> None:
    from torchcal.files import atomically
    from torchcal.results.folder import unwritable

    try:
        for path, content in files.items():
            if path.exists() and path.read_bytes() != content:
                raise InputError(
                    f"{path} is not the demo's own, so even --force leaves it alone. Choose another folder, or use "
                    "`torchcal run` for a study that you have changed."
                )
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise unwritable(out, error) from None
    for path, content in files.items():
        if not path.exists():
            with atomically(path) as partial:
                partial.write_bytes(content)


@app.command()
def run(
    study: StudyArgument,
    out: OutOption,
    force: ForceOption = False,
    overrides: SetOption = None,
    strict: StrictOption = False,
    _: PluginOption = None,
) -> None:
    """Calibrate with and without the failures, and write a result."""
    _start("calibrate", lambda: Study.from_file(study, overrides or ()), out, force, strict)


@app.command()
def classify(
    study: StudyArgument,
    out: OutOption,
    force: ForceOption = False,
    overrides: SetOption = None,
    strict: StrictOption = False,
    _: PluginOption = None,
) -> None:
    """Fit and assess the classifier alone."""
    _start("classify", lambda: Study.from_file(study, overrides or ()), out, force, strict)


@app.command()
def compare(
    study: StudyArgument,
    out: OutOption,
    force: ForceOption = False,
    overrides: SetOption = None,
    strict: StrictOption = False,
    _: PluginOption = None,
) -> None:
    """Rank every installed classifier, under C1 and C2, by held-out score."""
    _start("compare", lambda: Study.from_file(study, overrides or ()), out, force, strict)


@app.command()
def resume(
    folder: FolderArgument, overrides: SetOption = None, strict: StrictOption = False, _: PluginOption = None
) -> None:
    """Continue an interrupted job, or extend one with --set sampler.draws=N."""
    from torchcal.jobs.api import continue_job

    _conduct(
        folder, lambda cluster: continue_job(folder, parse_overrides(overrides or ()), None, True, cluster), strict
    )
