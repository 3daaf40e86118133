"""The whole of `torchcal run`, from the command to a converged result with its report, against another checkout.

Both get default settings, and take turns in one sitting. Run it on an idle machine. It also compares their posterior
means, in Monte Carlo standard errors. For the other checkout:

    git worktree add ../released a7979b0
"""

import argparse
import os
import tempfile
import tomllib
from pathlib import Path

import pandas as pd

from experiments.common import measure
from experiments.common.synthetic import TOY, write_mfix


def environment(checkout: Path, links: Path) -> dict[str, str]:
    """That checkout's code and entry points, with this environment's libraries."""
    links.mkdir()
    for name, folder in (("torchcal", "torchcal"), ("torchcal_plugins", "plugins")):
        (links / name).symlink_to((checkout / folder).resolve(strict=True))
    project = tomllib.loads((checkout / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    metadata = links / f"torchcal-{project['version']}.dist-info"
    metadata.mkdir()
    (metadata / "METADATA").write_text(f"Name: torchcal\nVersion: {project['version']}\n", encoding="utf-8")
    lines = []
    for group, points in project["entry-points"].items():
        lines += [f"[{group}]", *(f"{name} = {target}" for name, target in points.items())]
    (metadata / "entry_points.txt").write_text("\n".join(lines), encoding="utf-8")
    return os.environ | {"PYTHONPATH": str(links), "PYTHONSAFEPATH": "1"}


def differences(one: measure.Measured, other: measure.Measured) -> pd.Series:
    """Each parameter's difference of posterior means, in standard errors of that difference."""
    first, second = (pd.DataFrame(job.summary["parameters"]).T for job in (one, other))
    variance = first["sd"] ** 2 / first["ess_bulk"] + second["sd"] ** 2 / second["ess_bulk"]
    return ((first["mean"] - second["mean"]) / variance**0.5).astype(float)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("--studies", nargs="+", default=["toy", "mfix_shaped"], help="these two, or study files")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--out", type=Path, default=Path("runs/speed"))
    options = parser.parse_args()
    rows = []
    studies = {"toy": TOY, "mfix_shaped": write_mfix(options.out / "study")}
    with tempfile.TemporaryDirectory() as links:
        checkouts = {"other": options.checkout, "this": Path(__file__).parents[2]}
        versions = {name: environment(path, Path(links, name)) for name, path in checkouts.items()}
        for own in versions.values():  # so that neither is charged for compiling its loops
            measure.run(TOY, options.out / "first", ["sampler.draws=20", "sampler.warmup=80"], own)
        for number, study in enumerate(options.studies):
            for seed in options.seeds:
                jobs = []
                for version, own in versions.items():
                    folder = options.out / f"{number}.{seed}.{version}"
                    job = measure.run(studies.get(study, Path(study)), folder, [f"sampler.seed={seed}"], own)
                    figures = {"seconds": job.seconds, "total_gb": job.total_gb, "process_gb": job.process_gb}
                    rows.append({"study": study, "version": version, "converged": job.summary["converged"]} | figures)
                    print(rows[-1], flush=True)
                    jobs.append(job)
                apart = differences(*jobs)
                print(f"Means apart: root mean square {(apart**2).mean() ** 0.5:.2f}, largest {apart.abs().max():.2f}")
    table = pd.DataFrame(rows).groupby(["study", "version"], sort=False).mean()
    print(table.round(2).to_string())
    seconds = table["seconds"].unstack()
    print("Times as fast:", (seconds["other"] / seconds["this"]).round(2).to_dict())


if __name__ == "__main__":
    main()
