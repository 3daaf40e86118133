"""The ordinary stage with surrogate transitions and with plain HMC, in effective draws for each processor second.

Both run until they have converged, warm-up included, on one fit of the emulator. Set OMP_NUM_THREADS=1.
"""

import argparse
import tempfile
from pathlib import Path

import pandas as pd

from experiments.common import ordinary
from experiments.common.synthetic import TOY, write_mfix
from torchcal.calibration.sampler import CalibrationSampler
from torchcal.calibration.surrogate_sampler import SurrogateSampler
from torchcal.study import Study

SAMPLERS = {"surrogate": SurrogateSampler, "plain": CalibrationSampler}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", nargs="+", default=["toy", "mfix_shaped"], help="these two, or study files")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--minutes", type=float, default=10, help="the most that one set of chains may take")
    options = parser.parse_args()
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        files = {"toy": TOY, "mfix_shaped": write_mfix(folder)}
        ordinary.sample(SurrogateSampler(ordinary.fitted_model(Study.from_file(TOY), 0)[0]), 0, draws=20)  # compiles
        for name in options.studies:
            model = ordinary.fitted_model(Study.from_file(files.get(name, Path(name))), 0)[0]
            for seed in options.seeds:
                for kind, sampler in SAMPLERS.items():
                    sampled = ordinary.sample(sampler(model), seed, options.minutes)
                    rate = round(sampled.slowest_ess / sampled.seconds, 1)
                    rows.append({"study": name, "sampler": kind} | sampled.row | {"ess_per_second": rate})
                    print(rows[-1], flush=True)
    print(pd.DataFrame(rows).groupby(["study", "sampler"], sort=False).mean().round(3).to_string())


if __name__ == "__main__":
    main()
