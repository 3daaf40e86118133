import shutil

import pytest

pytest.register_assert_rewrite("workflow.support")

from workflow.support import TINY, cli, short, without_report  # noqa: E402


@pytest.fixture(autouse=True)
def _no_report(request):
    """Drawing figures costs more than a short job. A test that needs them asks for `real_report`."""
    if "real_report" in request.fixturenames:
        yield
    else:
        with without_report():
            yield


@pytest.fixture
def real_report():
    """Leaves the report in place."""


@pytest.fixture(scope="session")
def first_run(tmp_path_factory):
    """A result that has moved and whose study's files are gone, with what `run` printed. Not to be changed."""
    home = tmp_path_factory.mktemp("first")
    shutil.copytree(TINY, home / "study")
    with without_report():
        ended = cli("run", home / "study" / "study.toml", "--out", home / "out", *short())
    assert ended.status == 0, ended.err
    shutil.rmtree(home / "study")
    return (home / "out").rename(home / "moved"), ended


@pytest.fixture
def folder(first_run, tmp_path):
    """A copy of that result."""
    return shutil.copytree(first_run[0], tmp_path / "result")
