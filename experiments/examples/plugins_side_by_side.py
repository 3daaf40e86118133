"""Every installed classifier on one study. TensorBoard's HParams view shows them side by side."""

import argparse
import time
from pathlib import Path

import pandas as pd
from torch.utils.tensorboard import SummaryWriter

import torchcal
from experiments.common.synthetic import TOY


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", type=Path, nargs="?", default=TOY)
    parser.add_argument("--out", type=Path, default=Path("runs/plugins"))
    options = parser.parse_args()
    study, rows = torchcal.Study.from_file(options.study), {}
    for best in torchcal.compare(study).summary().drop_duplicates("classifier").itertuples():
        choice, start = {"name": best.classifier, "depends_on_x": bool(best.depends_on_x)}, time.perf_counter()
        result = torchcal.calibrate(study, classifier=choice)
        metrics = {"log_loss": best.log_loss, "auc": best.auc, "seconds": time.perf_counter() - start}
        metrics["admissible_share"] = result.details["informativeness"]["admissible_share"]
        metrics |= {f"{name}/{q}": row[q] for name, row in result.summary().iterrows() for q in ("q05", "q50", "q95")}
        with SummaryWriter(options.out) as writer:
            writer.add_hparams(choice, metrics, run_name=best.classifier)
        rows[f"{best.classifier} C{1 + best.depends_on_x}"] = metrics
    print(pd.DataFrame(rows).to_string(float_format="{:.3f}".format))


if __name__ == "__main__":
    main()
