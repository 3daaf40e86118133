"""The wheel, installed outside the checkout."""

import os
import shutil
import site
import subprocess
import sys
import venv
import zipfile

from support.commands import ONE_THREAD, ROOT, short, summary


def test_the_wheel_installs_and_runs_the_demo(tmp_path):
    def run(*command):
        environment = {key: value for key, value in ONE_THREAD.items() if key != "PYTHONPATH"}
        ended = subprocess.run(list(map(str, command)), cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert ended.returncode == 0, ended.stdout + ended.stderr
        return ended.stdout

    source = tmp_path / "source"
    for name in ("torchcal", "plugins"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    packaged = {path.relative_to(source).as_posix() for path in source.rglob("*") if path.is_file()}
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, source)
    shutil.rmtree(source)
    (wheel,) = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        assert packaged <= {name.replace("torchcal_plugins/", "plugins/") for name in archive.namelist()}

    # The dependencies are borrowed through links, which leave out this checkout's own installation.
    borrowed = tmp_path / "dependencies"
    borrowed.mkdir()
    for entry in (entry for folder in site.getsitepackages() if os.path.isdir(folder) for entry in os.scandir(folder)):
        if "torchcal" not in entry.name and not (borrowed / entry.name).exists():
            (borrowed / entry.name).symlink_to(entry.path)
    venv.create(tmp_path / "env", symlinks=True)
    python, torchcal = (tmp_path / "env" / "bin" / name for name in ("python", "torchcal"))
    next((tmp_path / "env").glob("lib/*/site-packages")).joinpath("dependencies.pth").write_text(f"{borrowed}\n")
    run(python, "-m", "pip", "install", "--no-deps", "--no-index", "--disable-pip-version-check", wheel)

    assert run(python, "-c", "import torchcal; print(torchcal.__file__)").startswith(str(tmp_path / "env"))
    assert {"clipped_gp", "probit_gp", "probit_regression"} <= set(run(torchcal, "plugins").splitlines())
    assert "With the failures" in run(torchcal, "demo", "--out", "demo", *short())
    assert summary(tmp_path / "demo")["failed"] == 30 and (tmp_path / "demo" / "report.html").exists()
