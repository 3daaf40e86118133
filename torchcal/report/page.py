"""report.html: the answer first, then the evidence for it, in one file that opens offline."""

import base64
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import jinja2
import torch

from torchcal.mcmc.workers import Workers
from torchcal.report import tables, verdict, waves
from torchcal.report.answer import answer, parameter_values
from torchcal.report.figures import campaign, canvas, checks, classifier, design, fit, posterior, selection
from torchcal.report.figures.boundary import boundary
from torchcal.report.figures.convergence import convergence
from torchcal.report.figures.emulator import emulator
from torchcal.report.figures.sensitivity import sensitivity
from torchcal.results import plugins
from torchcal.results.base import BaseResult
from torchcal.wording import count

_TITLES = {
    "calibrate": "Calibration report",
    "classify": "Report on the failed runs",
    "compare": "Classifiers compared",
}
_SHOWN_BY = {  # the first of a check's figures that the result has
    "converged": ("convergence",),
    "runs": ("data", "runs"),
    "design": ("runs",),
    "outliers": ("residuals",),
    "emulator": ("emulator_error",),
    "failures": ("admissibility", "lengths"),
    "fit": ("fit",),
    "bounds": ("residuals",),
    "identified": ("posteriors",),
}
_MISSING_GLYPH = "Glyph "


@dataclass(frozen=True)
class Picture:
    """A figure as the page shows it. The size is in CSS pixels."""

    name: str
    caption: str
    png: bytes
    width: int
    height: int
    lacks_glyphs: bool

    @property
    def encoded(self) -> str:
        return base64.b64encode(self.png).decode()


@dataclass(frozen=True)
class FailedCheck:
    """A failed check, and the figure that shows it."""

    name: str
    message: str
    picture: Picture | None


Maker = Callable[[BaseResult], canvas.CaptionedFigure]


@torch.no_grad()
def _draw(result: BaseResult, name: str, make: Maker) -> Picture | None:
    """A character that the font lacks is one note in the report, instead of a warning for each label."""
    try:
        captioned = make(result)
    except canvas.NothingToDraw:
        return None
    width, height = (round(100 * inches) for inches in captioned.figure.get_size_inches())
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", _MISSING_GLYPH)
        png = canvas.png(captioned.figure)
    others = [warning for warning in caught if not str(warning.message).startswith(_MISSING_GLYPH)]
    for warning in others:
        warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)
    return Picture(name, captioned.caption, png, width, height, len(others) < len(caught))


def _draw_anywhere(shared: tuple[BaseResult, list[tuple[str, Any]]], name: str, make: Maker) -> Picture | None:
    """A worker does not know the plugins that its parent has registered."""
    result, registered = shared
    plugins.register(registered)
    return _draw(result, name, make)


class _Page:
    """Collects the sections, and leaves out whatever this result has no part for."""

    def __init__(self, result: BaseResult) -> None:
        self.result = result
        self.sections: dict[str, list[Picture | tables.Table]] = {}
        self.pictures: dict[str, Picture] = {}
        self._planned: list[tuple[str, tables.Table | Maker]] = []

    def table(self, section: str, table: tables.Table) -> None:
        if table.rows:
            self._planned.append((section, table))

    def figures(self, section: str, *makers: Maker) -> None:
        self._planned += [(section, make) for make in makers]

    def draw(self, workers: Workers) -> None:
        """Fill `sections` and `pictures`."""
        tasks = [(block.__name__, block) for _, block in self._planned if not isinstance(block, tables.Table)]
        drawn = iter(workers.map(_draw_anywhere, (self.result, plugins.registered_for(self.result.study)), tasks))
        for section, planned in self._planned:
            if block := planned if isinstance(planned, tables.Table) else next(drawn):
                self.sections.setdefault(section, []).append(block)
                self.pictures |= {block.name: block} if isinstance(block, Picture) else {}

    @property
    def notes(self) -> list[str]:
        note = "The figures' font lacks some characters of the column names. The tables have the names in full."
        return self.result.outcome.summary.notes + [note] * any(each.lacks_glyphs for each in self.pictures.values())


def _fill(page: _Page, ranked: list[selection.Standing]) -> None:
    result = page.result
    summary = page.result.outcome.summary
    if summary.comparison:
        page.table("Ranking", tables.comparison(summary.comparison))
        page.figures("Ranking", classifier.comparison, classifier.held_out)
    if result.campaign:
        page.table("Campaign", waves.wave_table(result.campaign))
        page.figures("Campaign", campaign.waves, campaign.settling)
        page.table("Campaign", waves.reason_table(result.campaign))
    page.figures("Data", design.runs, design.data)
    if result.outcome.bank is not None:
        page.figures("Where runs fail", boundary)
        if summary.classifier:
            page.table("Where runs fail", tables.kinds(summary.classifier))
    if ranked:
        page.table("Parameters", tables.parameters(result, ranked))
        page.figures("Parameters", posterior.posteriors, posterior.pairs)
        if summary.informativeness:
            page.figures("What the failures rule out", classifier.admissibility)
            page.table("What the failures rule out", tables.informativeness(summary.informativeness))
        page.figures("Fit", fit.fit, checks.residuals, fit.discrepancy)
        page.figures("Emulator", checks.emulator_error, emulator)
    if not summary.comparison:
        page.figures("Sensitivity", sensitivity)
        if summary.classifier:
            page.table("Classifier", tables.scores(summary.classifier, result.study.success.mean()))
            page.figures("Classifier", classifier.lengths, classifier.held_out)
        page.table("Convergence", tables.diagnostics(result))
        page.figures("Convergence", convergence)


def _faults(page: _Page) -> Iterator[FailedCheck]:
    outcome = page.result.outcome
    pictures = page.pictures
    at_fault = {"bounds": outcome.evidence.piled, "identified": outcome.evidence.absorbed} if outcome.evidence else {}
    for name, check in outcome.summary.faults.items():
        picture = next((pictures[each] for each in _SHOWN_BY[name] if each in pictures), None)
        if name == "failures" and (own := outcome.summary.classifier) and own.held_out and own.held_out.patternless:
            picture = pictures.get("held_out")
        elif parameters := at_fault.get(name):
            picture = _draw(page.result, "posteriors", partial(posterior.posteriors, names=parameters[:4]))
        yield FailedCheck(name, check.message, picture)


def _facts(result: BaseResult) -> str:
    study = result.study
    summary = result.outcome.summary
    sizes = {"parameter": study.parameters, "input": study.inputs, "output": study.outputs, "field row": study.field_y}
    counts = ", ".join(count(len(items), noun) for noun, items in sizes.items() if len(items))
    return f"{count(summary.runs, 'run')}, of which {summary.failed:,} failed. {counts}."


@torch.no_grad()
def render(result: BaseResult, workers: Workers | None = None) -> tuple[str, dict[str, bytes]]:
    """The page, and its figures as PNG files by name."""
    page = _Page(result)
    summary = result.outcome.summary
    ranked = selection.standings(result) if result.outcome.coupled is not None else []
    _fill(page, ranked)
    page.draw(workers or Workers())
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("torchcal.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    html = environment.get_template("report.html.j2").render(
        title=result.study.title or _TITLES[summary.kind],
        facts=_facts(result),
        summary=summary,
        headline=verdict.headline(summary),
        values=parameter_values(result, ranked) if ranked else "",
        faults=list(_faults(page)),
        questions=verdict.TITLES,
        next_step=verdict.next_step(summary),
        answer=answer(result, ranked),
        sections=page.sections,
        notes=page.notes,
        folded=[table for table in (tables.hyperparameters(result), tables.settings(result)) if table.rows],
    )
    return html, {name: picture.png for name, picture in page.pictures.items()}
