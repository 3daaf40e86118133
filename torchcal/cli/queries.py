"""The commands that ask a saved result, and `plugins`."""

import inspect
import json
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from torchcal.cli.app import PluginOption, app
from torchcal.cli.jobs import FolderArgument
from torchcal.errors import TorchcalWarning
from torchcal.registry import KINDS
from torchcal.tables import write_csv
from torchcal.wording import listing

if TYPE_CHECKING:
    from torchcal.jobs.result import Result

TableArgument = Annotated[Path, typer.Argument(metavar="TABLE", help="A table with one row for each question.")]
DeviceOption = Annotated[str, typer.Option(help='"auto", "cpu", "cuda" or "cuda:1".')]


def _ask(folder: Path, device: str, question: Callable[["Result"], Any]) -> None:
    from torchcal.jobs.result import load

    result = load(folder, device=device)
    if not result.converged:
        print(f"Warning: the result in {folder} has NOT CONVERGED; its summary.json says what to try.", file=sys.stderr)
    elif faults := result.outcome.summary.faults:
        print(
            f"Warning: the result in {folder} is not trustworthy ({listing(faults)}); see its report.", file=sys.stderr
        )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", TorchcalWarning)
        answer = question(result)
    for warning in caught:
        print(f"Warning: {warning.message}", file=sys.stderr)
    if answer is not None:
        write_csv(answer, sys.stdout)


@app.command()
def admissible(
    folder: FolderArgument, table: TableArgument, device: DeviceOption = "auto", _: PluginOption = None
) -> None:
    """Print TABLE with p_admissible added, and p_success where the classifier's columns are all there."""
    _ask(folder, device, lambda result: result.admissible(table))


@app.command()
def predict(
    folder: FolderArgument,
    table: Annotated[
        Path | None, typer.Argument(metavar="TABLE", help="Inputs; not needed if the study has none.")
    ] = None,
    what: Annotated[str, typer.Option(help="simulator, discrepancy, reality or measurement.")] = "reality",
    ignoring_failures: Annotated[bool, typer.Option("--ignoring-failures", help="Use the ordinary posterior.")] = False,
    device: DeviceOption = "auto",
    _: PluginOption = None,
) -> None:
    """Print TABLE with each output's mean, sd and 90% interval added."""
    _ask(folder, device, lambda result: result.predict(table, what, ignoring_failures))


@app.command()
def suggest(
    folder: FolderArgument,
    runs: Annotated[int, typer.Option("--runs", metavar="N", help="How many runs.")] = 10,
    device: DeviceOption = "auto",
    purpose: Annotated[
        str | None,
        typer.Option("--for", metavar="WHAT", help='"boundary", the default if any run failed, or "posterior".'),
    ] = None,
    _: PluginOption = None,
) -> None:
    """Print the next simulator runs, for finding the boundary of the failures or sharpening the posterior."""
    _ask(folder, device, lambda result: result.suggest(runs, purpose=purpose))


@app.command()
def report(folder: FolderArgument, device: DeviceOption = "auto", _: PluginOption = None) -> None:
    """Draw the report again."""
    _ask(folder, device, lambda result: result.report(folder / "report.html"))
    print(f"The report is {folder / 'report.html'}.", file=sys.stderr)


@app.command()
def plugins(_: PluginOption = None) -> None:
    """List the installed plugins by kind, with their options."""
    for index, registry in enumerate(KINDS):
        if index:
            print()
        print(f"{registry.kind.capitalize()}s ({registry.key}):")
        for name, purpose in registry.reserved.items():
            print(f"{name}\n  {purpose}")
        working, broken = registry.available()
        for name, plugin in working.items():
            purpose = inspect.cleandoc(plugin.__doc__ or "No description.").splitlines()[0]
            print(name, f"  {purpose}", *_particulars(plugin), sep="\n")
        for problem in broken.values():
            print(f"Warning: {problem}", file=sys.stderr)


def _particulars(plugin: type) -> list[str]:
    """A line on a plugin's options or parameters, if its kind has such."""
    if hasattr(plugin, "defaults"):
        options = ", ".join(f"{key} = {json.dumps(value, default=repr)}" for key, value in plugin.defaults.items())
        rule = f' Its admissibility.rule is "{plugin.rule}".' if hasattr(plugin, "rule") else ""
        return [f"  Options: {options or 'none'}.{rule}"]
    parameters = ", ".join(getattr(plugin, "priors", ()))
    return [f"  Its noise_parameters: {parameters}."] if parameters else []
