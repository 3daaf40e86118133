"""Cheap stand-ins for expensive simulators, most with a region where they fail.

Each maps rows of parameters on the unit cube, after any input, to rows of outputs, with NaN where the run fails.
"""

import numpy as np


def banana(t: np.ndarray) -> np.ndarray:
    """A thin curved ridge, one arm of which fails."""
    a, b = 4 * t.T - 2
    outputs = np.c_[b - a**2 + 0.8, a]
    return np.where((a + 0.3 * b < 0.45)[:, None], outputs, np.nan)


def two_modes(t: np.ndarray) -> np.ndarray:
    """Two separate fits of unequal weight, and a third that fails."""
    a, b, c = t.T
    outputs = np.c_[np.cos(9 * a + b), np.exp(2 * b) * (1 + 0.3 * a), c + 0.5 * a * b, (c - 0.3) * b]
    return np.where(((a - 0.8) ** 2 + (c - 0.4) ** 2 > 0.25**2)[:, None], outputs, np.nan)


def reactor(t: np.ndarray) -> np.ndarray:
    """A -> B -> C with heat release. Outputs steepen towards a thermal runaway, which is a failure."""
    first, second = 10 ** (2 * t[:, 0] - 1.7), 10 ** (2 * t[:, 1] - 2.2)
    barrier, other, heat, cooling = 0.5 + 1.5 * t[:, 2], 0.2 + 1.3 * t[:, 3], 2 + 4 * t[:, 4], 0.4 + 1.6 * t[:, 5]
    a, b, warmth = np.ones(len(t)), np.zeros(len(t)), np.zeros(len(t))
    peak, outputs = np.zeros(len(t)), []
    for step in range(1, 201):
        effect = warmth.clip(max=4) / (1 + 0.1 * warmth.clip(max=4))
        made, lost = (
            -a * np.expm1(-0.04 * first * np.exp(barrier * effect)),
            -b * np.expm1(-0.04 * second * np.exp(other * effect)),
        )
        a, b, warmth = a - made, b + made - lost, warmth * np.exp(-0.04 * cooling) + heat * made
        peak = np.maximum(peak, warmth)
        if step in (15, 35, 60, 100, 150, 200):
            outputs += [b, warmth]
    return np.where((peak < 1.6)[:, None], np.array(outputs).T, np.nan)


def wide(t: np.ndarray) -> np.ndarray:
    """Twelve parameters, of which about half matter, and outputs that span decades."""
    mix = np.random.default_rng(1).standard_normal((12, 10)) * 0.7 ** np.arange(12)[:, None]
    inner = (2 * t - 1) @ mix
    outputs = np.exp(inner + 0.3 * np.sin(2 * np.roll(inner, 1, 1)))
    return np.where((t[:, 5] + 0.5 * t[:, 8] ** 2 + 0.3 * t[:, 0] < 0.95)[:, None], outputs, np.nan)


def sloppy(t: np.ndarray) -> np.ndarray:
    """Three stages of an infection, of which only the total is measured. Most rates trade off, and no run fails."""
    rates = np.array([0.3, 0.2, 0.1, 0.2, 0.1, 0.1, 0.05, 0.02]) * 10 ** (2 * t - 1)
    contact, onward, cure, caution = rates[:, :3], rates[:, 3:6], rates[:, 6], rates[:, 7] * 100
    well, ill, outputs = np.full(len(t), 0.995), np.tile([0.005, 0.0, 0.0], (len(t), 1)), []
    for step in range(1, 81):
        caught = -well * np.expm1(-0.25 * (contact * ill).sum(1) * np.exp(-caution * ill.sum(1)))
        left, cured = -ill * np.expm1(-0.25 * onward), -np.expm1(-0.25 * cure[:, None]) * [0, 1, 1]
        well, ill = well - caught, (ill - left + np.c_[caught, left[:, :2]]) * (1 - cured)
        outputs += [100 * ill.sum(1)] * (step % 4 == 0)
    return np.array(outputs).T


def outbreak(t: np.ndarray) -> np.ndarray:
    """Weekly cases of an epidemic that is curbed on some day. They span decades, and too high a peak is a failure."""
    contact, latency, recovery, day, cut = (
        0.3 + 0.9 * t[:, 0],
        2 + 5 * t[:, 1],
        3 + 6 * t[:, 2],
        15 + 25 * t[:, 3],
        t[:, 4],
    )
    healthy, exposed, ill = np.ones(len(t)), np.full(len(t), 2e-4), np.zeros(len(t))
    peak, cases = np.zeros(len(t)), np.zeros((8, len(t)))
    for step in range(112):
        new = 0.5 * contact * healthy * ill * (1 - 0.9 * cut / (1 + np.exp((day - step / 2) / 2)))
        onset = 0.5 * exposed / latency
        healthy, exposed, ill = healthy - new, exposed + new - onset, ill + onset - 0.5 * ill / recovery
        peak = np.maximum(peak, ill)
        cases[step // 14] += 1e4 * onset
    return np.where((peak < 0.014)[:, None], cases.T, np.nan)


def spring(points: np.ndarray) -> np.ndarray:
    """Amplitude and phase of a spring that is driven at the frequency x. Too little damping for its force fails."""
    x, a, b, c = points.T
    frequency, natural, damping, force = 0.5 + 1.5 * x, 0.7 + 1.0 * a, 0.05 + 0.5 * b, 0.5 + c
    response = force / (natural**2 - frequency**2 + 2j * damping * natural * frequency)
    works = force / (2 * damping * natural**2) < 2.1
    return np.where(works[:, None], np.c_[np.abs(response), np.angle(response)], np.nan)
