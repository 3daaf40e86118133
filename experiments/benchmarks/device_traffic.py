"""What a GPU would be asked to do, for each effective draw: torch operations, waits, and bytes moved to the host.

The MFIX-shaped study is calibrated with all chains in one batch. On the CPU the job takes the GPU's code path, so the
counts need no GPU. The bank is still read in the CPU's small chunks, which overstates "everything else".
An operation is any that is not a view or a bare allocation. A wait is anything that reads a tensor on the host,
or copies from it. With --device cuda the job is also timed, without the counting.
"""

import argparse
import time
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from unittest.mock import patch

import pandas as pd
import torch
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

import torchcal
from experiments.common.synthetic import write_mfix
from torchcal import host
from torchcal.gp import fused
from torchcal.mcmc import chains

WAITING = ("_local_scalar_dense", "nonzero", "unique", "masked_select", "equal", "check_errors", "eigh", "lift_fresh")
KERNELS = ("correlate", "contract", "cosine")
IDLE = ("empty", "_unsafe_view", "lift_fresh")


class Traffic(TorchDispatchMode):
    """Counts by stage."""

    def __init__(self) -> None:
        super().__init__()
        self.counts: dict[str, Counter[str]] = defaultdict(Counter)
        self.stage, self.on_host = "everything else", False
        self._kinds: dict[Any, tuple[bool, bool]] = {}

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func not in self._kinds:
            name = str(func)
            self._kinds[func] = not (func.is_view or any(w in name for w in IDLE)), any(w in name for w in WAITING)
        works, waits = self._kinds[func]
        if func is torch.ops.aten.index.Tensor:
            waits = any(index is not None and index.dtype == torch.bool for index in args[1])
        own = self.counts[self.stage]
        own["operations"] += works
        own["waits"] += waits
        own["bytes"] += 8 * (waits and works)
        return func(*args, **(kwargs or {}))

    def reading(self, method: Callable) -> Callable:
        def read(tensor: torch.Tensor, *args: Any, **kwargs: Any) -> Any:
            if not self.on_host:
                self.counts[self.stage].update(waits=1, bytes=tensor.nbytes)
            with _disable_current_modes():
                return method(tensor, *args, **kwargs)

        return read

    def staged(self, task: Callable) -> Callable:
        def run(sampler: Any, *args: Any) -> Any:
            stage = "classifier's chains" if hasattr(sampler, "classifier") else "calibration's chains"
            with patch.object(self, "stage", stage):
                return task(sampler, *args)

        return run

    def remembered(self, kernel: Callable) -> Callable:
        """The GPU's form of a kernel is slow on a CPU. So it is counted once for each shape, and then replaced."""
        known: dict[tuple, Counter[str]] = {}

        def call(*args: Any, **kwargs: Any) -> Any:
            key = tuple(getattr(each, "shape", each) for each in (*args, *kwargs.values()))
            if key not in known:
                before, result = self.counts[self.stage].copy(), kernel(*args, **kwargs)
                known[key] = self.counts[self.stage] - before
                return result
            self.counts[self.stage].update(known[key])
            self.on_host = True
            try:
                with _disable_current_modes():
                    return kernel(*args, **kwargs)
            finally:
                self.on_host = False

        return call


@contextmanager
def counting(device: str = "cpu") -> Iterator[Traffic]:
    traffic = Traffic()
    changes = [(torch.Tensor, name, traffic.reading) for name in ("numpy", "tolist")]
    changes += [(chains, name, traffic.staged) for name in ("_start", "_advance")]
    if device == "cpu":
        changes += [(fused, name, traffic.remembered) for name in KERNELS if hasattr(fused, name)]
        changes += [(host, "shares_memory", lambda _: lambda tensor: traffic.on_host)]
    with ExitStack() as stack:
        for owner, name, wrap in changes:
            stack.enter_context(patch.object(owner, name, wrap(getattr(owner, name))))
        yield stack.enter_context(traffic)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/device_traffic"))
    parser.add_argument("--runs", type=int, nargs="+", default=[500, 2000])
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--set", action="append", default=[], metavar="SECTION.KEY=VALUE")
    options = parser.parse_args()
    warnings.simplefilter("ignore", torchcal.TorchcalWarning)
    settings = {"device": options.device, "workers": 1, "max_minutes": 600, "progress": False}
    for runs in options.runs:
        study = torchcal.Study.from_file(write_mfix(options.out / str(runs), runs), options.set)
        with counting(options.device) as traffic:
            result = torchcal.calibrate(study, **settings)
        table = pd.DataFrame(traffic.counts).T.fillna(0).sort_index()[["operations", "waits", "bytes"]]
        table.loc["whole job"] = table.sum()
        effective = result.summary().loc[[column.name for column in study.parameters], "ess_bulk"].min()
        print(f"{runs:,} runs, converged: {result.converged}. For each of the slowest parameter's {effective:.0f}:")
        print((table / effective).to_string(float_format="{:,.1f}".format), flush=True)
        if options.device != "cpu":
            start = time.perf_counter()
            torchcal.calibrate(study, **settings)
            print(f"Without the counting it takes {time.perf_counter() - start:.0f} s on {options.device}.")


if __name__ == "__main__":
    main()
