"""Published problems with real measurements, each a folder with a study, its `model.py` and a `reference.csv`.

Five are from NIST's Statistical Reference Datasets for nonlinear regression, and `lynx_hare` is posteriordb's
hudson_lynx_hare-lotka_volterra. Their data is not part of this project.
"""

import runpy
import tomllib
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import torchcal

BUDGETS = {"misra1a": 30, "eckerle4": 60, "rat43": 70, "kirby2": 80, "thurber": 300, "lynx_hare": 250}


class Published:
    """It has the methods of a stand-in's `Problem`, with the parameters in their own units."""

    settings = ()

    def __init__(self, folder: Path) -> None:
        self.path = folder / ("logs.toml" if (folder / "logs.toml").exists() else "study.toml")
        self._keys = tomllib.loads(self.path.read_text(encoding="utf-8"))
        self.names = list(self._keys["parameters"])
        self.truth = pd.read_csv(folder / "reference.csv")[self.names].to_numpy()
        self._field = pd.read_csv(folder / self._keys["field"]["file"])

    @cached_property
    def _simulate(self) -> Callable[..., dict[str, Any]]:
        file, name = self._keys["simulator"]["function"].split(":")
        return runpy.run_path(str(self.path.parent / file))[name]

    def _curves(self, theta: np.ndarray) -> pd.DataFrame | None:
        """One run's outputs, with a row for each position. None if it fails."""
        with suppress(RuntimeError), np.errstate(all="ignore"):
            curves = pd.DataFrame(self._simulate(**dict(zip(self.names, theta, strict=True))))
            return curves if np.isfinite(curves.to_numpy()).all() else None
        return None

    def study(self, seed: int) -> torchcal.Study:
        return torchcal.Study.from_file(self.path, [f"sampler.seed={seed}"])

    def run(self, table: pd.DataFrame) -> pd.DataFrame:
        """The runs in long format."""
        blank = self._field.drop_duplicates(self._field.columns[0]).assign(
            **dict.fromkeys(self._keys["outputs"], np.nan)
        )
        parts = []
        for number, (_, row) in enumerate(table.iterrows()):
            curves = self._curves(row[self.names].to_numpy(float))
            status = "failed" if curves is None else "ok"
            parts.append((blank if curves is None else curves).assign(run=number, status=status, **row))
        return pd.concat(parts)

    def residuals(self, theta: np.ndarray) -> np.ndarray:
        """In noise sds, or in the outputs' units if those are unknown. NaN if the run fails."""
        curves = self._curves(theta)
        parts = []
        for name, entry in self._keys["outputs"].items():
            positions = self._field[entry["along"]]
            simulated = np.nan if curves is None else np.interp(positions, curves[entry["along"]], curves[name])
            parts.append((simulated - self._field[name]) / entry.get("noise_sd", 1.0))
        return np.concatenate(parts)


def published(folder: Path | None) -> dict[str, Published]:
    """Those that `folder`/benchmarks holds."""
    present = [name for name in BUDGETS if folder and (folder / "benchmarks" / name).is_dir()]
    return {name: Published(folder / "benchmarks" / name) for name in present if folder}
