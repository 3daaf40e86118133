"""Runs where the emulator's variance, or the unknown boundary of the failures, moves the posterior most."""

import numpy as np
import torch
from torch import Tensor

from torchcal.plugin import Acquisition, WaveRequest, draw_uniform, linalg, to_numpy

# Runs on the boundary often fail, and then teach the emulator nothing. So they get at most half of a wave.
_MOST_BOUNDARY_SHARE = 0.5
_SURE_SUCCESS = 0.95  # a run that is likelier than this to succeed says little about the boundary
# The candidates' covariance is held whole. It has about this many entries over all series, which take 32 MB.
_MOST_ENTRIES = 4e6
_MOST_CANDIDATES = 700
_FEWEST_CANDIDATES = 200


class IntegratedVariance(Acquisition):
    """The runs that most reduce the emulator's variance over the widened posterior, and some where runs may fail."""

    name = "variance"

    def choose(self, request: WaveRequest) -> Tensor:
        share = min(_MOST_BOUNDARY_SHARE, request.boundary_share)
        wanted = int(share * request.count + float(draw_uniform(request.generator, 1)))  # rounded at random
        rows = _distinct_draws(request)
        picked = rows[_on_boundary(request, rows, wanted)]
        if request.critical_inputs is None:
            boundary = _at_random_settings(request, request.widened[picked])
        else:
            boundary = torch.cat([request.critical_inputs[picked], request.widened[picked]], 1)
        theta = request.widened[rows[~torch.isin(rows, picked)]]
        pending = torch.cat([request.pending, boundary])
        reducing = _most_reducing(request, theta, request.count - len(boundary), pending)
        return request.fill(torch.cat([reducing, boundary]))


def _distinct_draws(request: WaveRequest) -> Tensor:
    """The indices of the widened draws that differ, in random order."""
    device = request.widened.device
    _, first = np.unique(to_numpy(request.widened), axis=0, return_index=True)
    order = torch.randperm(len(first), generator=request.generator, device=device)
    return torch.as_tensor(first, device=device)[order]


def _random_settings(request: WaveRequest, count: int) -> Tensor:
    """Indices into `request.settings`."""
    return torch.randint(len(request.settings), (count,), generator=request.generator, device=request.settings.device)


def _at_random_settings(request: WaveRequest, theta: Tensor) -> Tensor:
    return torch.cat([request.settings[_random_settings(request, len(theta))], theta], 1)


def _on_boundary(request: WaveRequest, rows: Tensor, count: int) -> Tensor:
    """Positions in `rows` of up to `count` draws whose success is uncertain, each amid many draws that may fail.

    Draw i scores p_i r_i sum_j K_ij r_j, where p is the probability of admissibility and K a Gaussian kernel. The risk
    r_j starts at 1 - p_j, and each run k that is pending or chosen multiplies it by 1 - K_kj / 2.
    """
    theta = request.widened[rows]
    p_admissible = request.p_admissible[rows]
    pending = request.pending[:, request.settings.shape[1] :]
    sds = theta.std(0) if len(theta) > 1 else theta.new_ones(theta.shape[1])
    length = sds.clamp(min=1e-9) * (0.5 * theta.shape[1]) ** 0.5
    closeness = (-torch.cdist(torch.cat([theta, pending]) / length, theta / length).square()).exp()
    kernel, to_pending = closeness.split([len(theta), len(pending)])
    risk = (1 - p_admissible) * (1 - 0.5 * to_pending).prod(0)
    uncertainty = torch.where(p_admissible < _SURE_SUCCESS, p_admissible * (1 - p_admissible), 0.0)
    chosen = []
    for _ in range(min(count, int((uncertainty > 0).sum()) // 2)):
        best = (uncertainty * risk / (1 - p_admissible).clamp(min=1e-9) * (kernel @ risk)).argmax()
        chosen.append(best)
        risk = risk * (1 - 0.5 * kernel[best])
        uncertainty[best] = 0
    return torch.stack(chosen) if chosen else rows[:0]


def _most_reducing(request: WaveRequest, theta: Tensor, count: int, pending: Tensor) -> Tensor:
    """Up to `count` points, chosen greedily among the values `theta` at the field's settings.

    With C the emulator's covariance given the runs that are pending or chosen, candidate j scores

        p_j sum_series sum_i C_ij² / ((C_jj + nugget) (C_ii + noise_i)),

    where p_j is its probability of success and noise_i the measurements' variance plus the nugget. So each point's
    variance counts relative to itself plus the noise, as in the expected integrated variance of Sürer, Plumlee and
    Wild (2024).
    """
    settings = request.settings
    size = int((_MOST_ENTRIES / len(request.nugget)) ** 0.5)
    size = min(max(min(size, _MOST_CANDIDATES), _FEWEST_CANDIDATES), len(theta) * len(settings))
    # The candidates go through theta again and again. Each value starts at a random setting, and then takes the next.
    index = torch.arange(size, device=settings.device)
    row = index % len(theta)
    first_setting = _random_settings(request, len(theta))
    setting = (first_setting[row] + index // len(theta)) % len(settings)
    candidates = torch.cat([settings[setting], theta[row]], 1)

    points = torch.cat([candidates, pending[-size:]])
    covariance = request.emulator(points).covariance_matrix.clone()
    p_success = request.p_success(points)
    nugget = request.nugget.unsqueeze(-1)
    noise = 1 / request.precision(theta[:size])[row, :, setting].T.clamp(min=1e-300) + nugget

    def condition_on(run: int | Tensor) -> None:
        """Take off the covariance what this run is expected to explain, since it may fail."""
        column = covariance[:, :, run].clone()
        scaled = column * p_success[run] / (column[:, run].clamp(min=0).unsqueeze(-1) + nugget)
        covariance.baddbmm_(scaled.unsqueeze(-1), column.unsqueeze(1), alpha=-1)

    for run in range(size, len(points)):
        condition_on(run)
    weight = p_success[:size] + 1e-9  # positive until the candidate is chosen
    chosen = []
    for _ in range(min(count, size // 2)):
        variance = linalg.diagonal(covariance)[:, :size].clamp(min=0)
        sums = (covariance[:, :size, :size].square() @ (1 / (noise + variance)).unsqueeze(-1))[..., 0]
        reduction = (sums / (variance + nugget)).sum(0).nan_to_num(0.0)
        best = ((reduction + 1e-200) * weight).argmax()
        chosen.append(best)
        weight[best] = 0
        condition_on(best)
    picked = candidates[torch.stack(chosen)] if chosen else candidates[:0]
    # A wave of more than half the candidates goes on with the other values of theta, then with the other candidates.
    others = _at_random_settings(request, theta[size:][: count - len(picked)])
    return torch.cat([picked, others, candidates[weight > 0]])[:count]
