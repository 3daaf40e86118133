"""The commands for a study with a simulator: `design`, `simulate` and `campaign`."""

import os
import shlex
import sys
from pathlib import Path
from typing import Annotated

import typer

from torchcal.cli.app import PluginOption, SetOption, app
from torchcal.cli.jobs import OutOption, StrictOption, StudyArgument
from torchcal.cli.stopping import stoppable
from torchcal.errors import InputError
from torchcal.registry import files
from torchcal.study import Study
from torchcal.tables import write_csv

AgainOption = Annotated[bool, typer.Option("--force", help="Start again, and set the runs that DIR holds aside.")]
_CONTINUE = "Every run that has ended is kept"


def _command(name: str, paths: list[Path | None], out: Path | None, overrides: list[str] | None) -> str:
    """The command that continues this one, from any working directory."""
    words = ["torchcal", name, *(os.path.abspath(path) for path in paths if path is not None)]
    words += ["--out", os.path.abspath(out)] if out is not None else []
    return shlex.join(
        [*words, *files.options(), *(word for override in overrides or () for word in ("--set", override))]
    )


@app.command()
def design(
    study: StudyArgument,
    runs: Annotated[int, typer.Option("--runs", metavar="N", help="How many runs to design.")],
    overrides: SetOption = None,
    _: PluginOption = None,
) -> None:
    """Print a first design that fills the priors, as CSV. It needs no runs."""
    if runs < 1:
        raise InputError(f"--runs {runs} asks for no runs.\nGive at least 1. About ten for each parameter is usual.")
    read = Study.from_file(study, overrides or ())
    from torchcal.planning.design import first_design

    write_csv(first_design(read, runs), sys.stdout)


@app.command()
def simulate(
    study: StudyArgument,
    table: Annotated[Path | None, typer.Argument(metavar="[TABLE]", help="One row for each run.")] = None,
    out: Annotated[
        Path | None, typer.Option("--out", metavar="DIR", help="Keep the runs here, so that they can be continued.")
    ] = None,
    force: AgainOption = False,
    overrides: SetOption = None,
    strict: Annotated[bool, typer.Option("--strict", help="Exit with status 3 unless every run succeeds.")] = False,
    _: PluginOption = None,
) -> None:
    """Run the simulator at TABLE's rows, and print a table of runs. With no TABLE, try one run and show its folder."""
    from torchcal.jobs.campaign import simulate as job
    from torchcal.jobs.campaign.opening import Request

    request = Request("simulate", _command("simulate", [study, table], out, overrides), force)
    advice = f": continue with `{request.command}`" if out else ""
    with stoppable(lambda: f"Stopped. {_CONTINUE}{advice}."):
        runs = job.simulate(Study.from_file(study, overrides or ()), table, out, request)
    write_csv(runs, sys.stdout)
    if strict and (runs["status"] != "ok").any():
        raise typer.Exit(3)


@app.command()
def campaign(
    study: StudyArgument,
    out: OutOption,
    force: AgainOption = False,
    keep_runs: Annotated[
        bool, typer.Option("--keep-runs", help="Go on with DIR's runs although the simulator or the study has changed.")
    ] = False,
    overrides: SetOption = None,
    strict: StrictOption = False,
    _: PluginOption = None,
) -> None:
    """Run the simulator in waves until the posterior is settled, and write a result. The same command continues it."""
    from torchcal.jobs.campaign.api import run_campaign
    from torchcal.jobs.campaign.opening import Request

    request = Request("campaign", _command("campaign", [study], out, overrides), force, keep_runs)
    with stoppable(lambda: f"Stopped. {_CONTINUE}: continue with `{request.command}`."):
        result = run_campaign(Study.from_file(study, overrides or ()), out, request, True)
    from torchcal.cli.outcome import show

    show(result, out)
    if strict and not result.trustworthy:
        raise typer.Exit(3)
