"""How wide the Fayans posterior should be, and how an emulator can make it seem otherwise. FOLDER holds the study.

Small emulators stand side by side, independent of torchcal's: one with a linear trend, and two that fall back to
the runs' mean. Each has one kernel for all outputs. The script prints

- each one's error at left-out runs, and the median width of its posterior;
- a test on real runs: fitted to the inner runs, how much misfit each invents at the outer runs that fit well;
- a test with a known answer: the first emulator's mean plays the simulator, and each is fitted to it.
"""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from scipy import optimize
from torch import Tensor

Kernel = Callable[[Tensor, Tensor], Tensor]
SIZE, COMPONENTS = 13, 40


def stationary(length: float, a: Tensor, b: Tensor) -> Tensor:
    """A product of Materns."""
    total = a.new_ones(len(a), len(b))
    for column in range(SIZE):
        r = (a[:, None, column] - b[:, column]).abs() * 6**0.5 / length
        total *= (1 + r) * (-r).exp()
    return total


def with_trend(x: Tensor, y: Tensor) -> tuple[Kernel, float]:
    """A squared exponential plus a linear kernel, and its nugget, by maximum likelihood."""
    scores = torch.linalg.svd(y - y.mean(0), full_matrices=False).U[:, :30]

    def kernel(a: Tensor, b: Tensor, p: Tensor) -> Tensor:
        u, v = a / p[:SIZE], b / p[:SIZE]
        return (
            (2 * u @ v.T - u.square().sum(1, True) - v.square().sum(1)).exp() + p[SIZE] * (a - 0.5) @ (b - 0.5).T + 10
        )

    def loss(logs: np.ndarray) -> tuple[float, np.ndarray]:
        p = (leaf := torch.tensor(logs, requires_grad=True)).exp()
        factor = torch.linalg.cholesky(kernel(x, x, p) + (p[-1] + 1e-8) * torch.eye(len(x)))
        white = torch.linalg.solve_triangular(factor, scores, upper=False)
        (value := factor.diag().log().sum() + len(x) / 60 * torch.logdet(white.T @ white)).backward()
        return value.item(), leaf.grad.numpy()

    found = optimize.minimize(loss, np.r_[np.zeros(SIZE + 1), -5], jac=True, method="L-BFGS-B", options={"maxiter": 25})
    p = torch.tensor(found.x).exp()
    return lambda a, b: kernel(a, b, p), float(p[-1])


class Emulator:
    def __init__(self, x: Tensor, y: Tensor, kernel: Kernel, nugget: float) -> None:
        self.x, self.kernel, self.nugget, self.centre = x, kernel, nugget, y.mean(0)
        self.inverse = torch.linalg.inv(kernel(x, x) + nugget * torch.eye(len(x)))
        self.weights = self.inverse @ (y - self.centre)
        self.spread, self.axes = torch.linalg.eigh((y - self.centre).T @ self.weights / len(x))

    def mean(self, theta: Tensor) -> Tensor:
        return self.centre + self.kernel(theta, self.x) @ self.weights

    def log_likelihood(self, theta: Tensor, doubt: bool) -> Tensor:
        """Every measurement is 0, with an sd of 1."""
        cross = self.kernel(theta, self.x)
        own = (
            self.kernel(theta, theta).diag() + self.nugget - (cross @ self.inverse * cross).sum(1)
            if doubt
            else 0 * cross[:, 0]
        )
        variance = 1 + own[:, None] * self.spread.clamp(min=0)
        return -0.5 * (((self.centre + cross @ self.weights) @ self.axes).square() / variance + variance.log()).sum(1)

    def width(self, starts: Tensor, doubt: bool, steps: int = 200) -> float:
        """By Crank-Nicolson moves about a normal that is fitted in the first half, under Beta(2, 2) priors."""

        def height(theta: Tensor) -> Tensor:
            return self.log_likelihood(theta, doubt) + (theta * (1 - theta)).clamp(min=0).log().sum(1)

        draws, old = [starts], height(starts)
        for step in range(steps):
            if step < steps // 2:
                pool = torch.cat(draws[-10:])
                centre, root = pool.mean(0), torch.linalg.cholesky(pool.T.cov())
            z, size = torch.linalg.solve(root, (draws[-1] - centre).T).T, 0.1 + 0.6 * torch.rand(len(starts), 1)
            moved = (1 - size**2).sqrt() * z + size * torch.randn_like(z)
            new = height(proposal := centre + moved @ root.T)
            accept = torch.rand(len(z)).log() < new - old + 0.5 * (moved.square() - z.square()).sum(1)
            draws.append(proposal.where(accept[:, None], draws[-1]))
            old = new.where(accept, old)
        ends = np.quantile(torch.cat(draws[steps // 2 :]), [0.05, 0.95], axis=0)
        return float(np.median(ends[1] - ends[0]))


def filled(y: Tensor) -> Tensor:
    """Gaps take the values of a fit of low rank."""
    whole = y.where(y.isfinite(), y.nanmean(0))
    for rank in range(1, COMPONENTS + 1):
        for _ in range(3):
            axes = torch.linalg.eigh(whole.T.cov()).eigenvectors[:, -rank:]
            whole = y.where(y.isfinite(), whole.mean(0) + (whole - whole.mean(0)) @ axes @ axes.T)
    return whole


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    runs = pd.read_csv(parser.parse_args().folder / "runs.csv")
    runs = runs[runs.isna().sum(axis=1) <= 50]
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(0)
    x, seen = torch.tensor(runs.iloc[:, :SIZE].to_numpy()), torch.tensor(runs.iloc[:, SIZE:].to_numpy())
    y = filled(seen)
    misfit, radius = y.square().sum(1), (x - 0.5).abs().sum(1)
    starts, good, outer = x[misfit.argsort()[:150]], misfit < misfit.quantile(0.25), radius > radius.median()

    # A stationary emulator gets the outer half of the runs, as the authors' did.
    kinds = {"with a trend": (with_trend(x, y), radius > 0)}
    kinds |= {f"stationary, length {length}": ((partial(stationary, length), 1e-5), outer) for length in (0.6, 1.5)}
    known = Emulator(x, y, *kinds["with a trend"][0])
    for name, (kernel, rows) in kinds.items():
        emulator, twin = (Emulator(x[rows], values[rows], *kernel) for values in (y, known.mean(x)))
        left_out = (emulator.weights / emulator.inverse.diag()[:, None])[(good & outer)[rows]]
        predicted = (
            Emulator(x[~outer], y[~outer], *kernel).mean(x[good & outer]).where(seen[good & outer].isfinite(), 0)
        )
        print(
            f"{name}: RMSE {left_out.square().mean().sqrt():.2f} at the outer runs that fit well; "
            f"their median chi-square is {seen[good & outer].square().nansum(1).median():.0f}, and predicted from the "
            f"inner runs {predicted.square().sum(1).median():.0f}; median width {emulator.width(starts, True):.2f}, "
            f"and {twin.width(starts, True):.2f} on the known simulator",
            flush=True,
        )
    print(f"The known simulator's own median width is {known.width(starts, False):.2f}.")
    print(f"The runs' own median width is {float((x.quantile(0.95, 0) - x.quantile(0.05, 0)).median()):.2f}.")


if __name__ == "__main__":
    main()
