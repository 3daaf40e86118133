"""The report and its figures, for a study whose column names are full of markup."""

import html
import os
import re
import shutil
import subprocess
from pathlib import Path

import matplotlib
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text

import torchcal
from torchcal import figures
from torchcal.report.answer import number, percent

TINY = Path(__file__).parents[1] / "studies" / "tiny"
NAMES = {"x": "<script>x</script>", "t": "<b>$\\frac{t$</b>", "y": "$y_1$ & co"}
BRIEF = {"draws": 30, "warmup": 20, "chains": 2, "workers": 1, "progress": False}
pytestmark = pytest.mark.filterwarnings("ignore::torchcal.TorchcalWarning")
PROBE = """<script>onload = () => { document.body.textContent = "images " + document.images.length
  + " drawn " + [...document.images].filter(image => image.naturalWidth).length
  + " bold " + [...document.querySelectorAll("b")].length
  + " overflow " + (document.documentElement.scrollWidth - document.documentElement.clientWidth) }</script>"""


@pytest.fixture(scope="module")
def study():
    runs, field = (pd.read_csv(TINY / name).rename(columns=NAMES) for name in ("runs.csv", "field.csv"))
    return torchcal.Study(
        runs=runs.assign(other=runs.index * 0.37 % 1),
        field=field,
        inputs=[NAMES["x"]],
        parameters={NAMES["t"]: {}, "other": {"unit": "mm"}},
        outputs=[NAMES["y"]],
        title="<b>Welds",
    )


@pytest.fixture(scope="module")
def folder(study, tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    torchcal.calibrate(study, out=folder, max_minutes=1e-9, **BRIEF)
    return folder


def test_it_opens_with_the_answer_and_needs_no_network(folder):
    page = (folder / "report.html").read_text(encoding="utf-8")
    opening = html.unescape(page.partition("<img")[0])
    for words in ("NOT TRUSTWORTHY", "NOT CONVERGED", "What next?"):
        assert words in opening
    assert "<b>Welds" in opening and "other (mm)" in page
    assert "What did the failures change?" in page and "2 of the 10 runs failed" in page
    assert f"{NAMES['t']} is about" in opening and "<b>" not in page and "<script>" not in page
    assert all(target.startswith(("data:", "#")) for target in re.findall(r'(?:src|href)="([^"]*)', page))


def test_figures_keep_names_as_text_and_leave_matplotlib_alone(folder):
    result, before = torchcal.load(folder), dict.copy(matplotlib.rcParams)
    for name in sorted(set(figures.__all__) - {"comparison", "settling", "waves"}):
        figure = getattr(figures, name)(result)
        assert isinstance(figure, Figure) and figure.axes
        assert not [text for text in figure.findobj(Text) if "$" in text.get_text() and text.get_parse_math()]
    assert dict.copy(matplotlib.rcParams) == before
    with pytest.raises(torchcal.InputError, match="compare"):
        figures.comparison(result)


@pytest.mark.parametrize(("job", "question"), [("classify", "What causes"), ("compare", "Which classifier")])
def test_the_other_jobs_reports(study, job, question, tmp_path, monkeypatch, real_report):
    monkeypatch.setattr("torchcal.registry.CLASSIFIERS.names", lambda: ["probit_regression"])
    quick = study.with_settings({"classifier.name": "probit_regression", "classifier.depends_on_x": False})
    getattr(torchcal, job)(quick, out=tmp_path, max_minutes=1e-9, **BRIEF)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert question in page and "<img" in page and "What are the parameters" not in page


def test_numbers_show_the_digits_that_matter():
    assert [number(1e9 + 0.123456, 0.02), number(-78123.4, 12000), number(1.234e-15, 1e-16)] == [
        "1,000,000,000.123",
        "-78,000",
        "1.23e-15",
    ]
    assert [percent(share) for share in (0, 0.001, 0.5, 0.999)] == ["0%", "under 1%", "50%", "over 99%"]


@pytest.mark.browser
def test_a_browser_draws_every_figure_within_the_window(folder, tmp_path):
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if browser is None:
        pytest.skip("chromium is not on the PATH")
    page = tmp_path / "report.html"
    text = (folder / "report.html").read_text(encoding="utf-8")
    page.write_text(text.replace("default-src 'none'", "script-src 'unsafe-inline'") + PROBE, encoding="utf-8")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
    flags += " disable-sync dump-dom window-size=700,900" + " no-sandbox" * (
        hasattr(os, "geteuid") and os.geteuid() == 0
    )
    command = [browser, *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={tmp_path / 'profile'}"]
    shown = subprocess.run([*command, page.as_uri()], capture_output=True, text=True, timeout=200, check=True).stdout
    images, drawn, bold, overflow = map(
        int, re.search(r"images (\d+) drawn (\d+) bold (\d+) overflow (\d+)", shown).groups()
    )
    assert images == drawn >= 10 and bold == overflow == 0
