"""Before any chain starts: look for the places where the weighted prior is not zero, then for the modes."""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchcal import randomness
from torchcal.calibration.blocks import Block, ErrorBlock, FieldEmulator, MainBlock, redraw_auxiliary
from torchcal.calibration.model import Model
from torchcal.calibration.weight import Gate
from torchcal.classifiers.admissibility import Bank
from torchcal.errors import InputError
from torchcal.mcmc import tempering
from torchcal.mcmc.discrete import Held
from torchcal.mcmc.metric import find_mode

_SURVEY_MEMBERS = 48
_PRIOR_DRAWS = 2000
_WEIGHT_ROUNDS = 8


class Survey(NamedTuple):
    """Particles of the main block, a root of their local covariance, and the gate that admits them all."""

    particles: Tensor
    root: Tensor
    gate: Gate


def search_points(model: Model, generator: Generator, count: int = _PRIOR_DRAWS) -> Tensor:
    """Main-block positions to try: draws from the prior, then the successful runs, moved into its support."""
    space, runs = model.main_space, model.emulator.points[:, model.field.x.shape[1] :]
    if len(runs):
        runs = runs[randomness.spread(len(runs), min(len(runs), 500), runs.device)]
    points = space.sample(count + len(runs), generator)
    points[count:, model.theta] = model.theta_space.to_free(runs).clamp(-6, 6)
    return points


def check_weight(model: Model, generator: Generator) -> None:
    """Refuse a user's weight that is malformed, or zero wherever the prior reaches."""
    if model.weight is not None:
        allowed_by_user(model, generator)


def allowed_by_user(model: Model, generator: Generator) -> Tensor:
    """Search points with positive weight. The search widens while it finds few."""
    for count in (_PRIOR_DRAWS, 100 * _PRIOR_DRAWS):
        points = search_points(model, generator, count)
        points = points[Gate(model)(points[None])[0] > -math.inf]
        if len(points) > 200:
            break
    if not len(points):
        raise InputError(
            f"Nothing is admissible: the weight function is zero at all of {count:,} draws from the prior. "
            "Check the function, or narrow the priors to the region that it allows."
        )
    return points[randomness.spread(len(points), min(len(points), _PRIOR_DRAWS + 500), points.device)]


def _climb(block: Block, candidates: Tensor, iterations: int) -> Tensor:
    """The mode near the best of the candidates, with its discrete values."""
    held = Held(candidates[block(candidates, False)[0].nan_to_num(-math.inf).argmax()][None], block.space.stairs, None)
    return held.restored(find_mode(held.density(block), held.start, iterations)[0])


def settle_errors(model: Model, free: Tensor, count: int, generator: Generator) -> ErrorBlock:
    """Put the errors' block of `free` at its mode given a theta that fits, which the best of `count` draws leads to."""
    free[:, model.error] = -1.0
    emulator = FieldEmulator(model, model.at(free[:1]).hyper)
    candidates = model.main_space.sample(count, generator)
    for _ in range(2):
        main = MainBlock(model, model.space.values(free[:1]), emulator)
        free[:, model.main] = _climb(main, candidates, 30)
        errors = ErrorBlock(model, model.space.values(free[:1]), emulator)
        free[:, model.error] = find_mode(errors, free[:1, model.error], 20)[0]
    return errors


def settle_auxiliary(model: Model, free: Tensor, count: int, generator: Generator) -> None:
    """Put the auxiliary variables of `free` where a robust fit has them, by EM (Lange, Little and Taylor 1989).

    A likelihood that asks for no such start keeps them as they are.
    """
    if not model.likelihood.auxiliary:
        return
    row = free[:1].clone()
    row[:, model.error] = -1.0
    emulator = FieldEmulator(model, model.at(row).hyper)
    candidates = model.main_space.sample(count, generator)
    start = model.likelihood.robust_start(emulator(model.theta_of(candidates)).mean, model.at(row).errors)
    if start is None:
        return
    row[:, model.auxiliary] = start
    for _ in range(_WEIGHT_ROUNDS):
        main, tried = MainBlock(model, model.space.values(row), emulator), torch.cat([row[:, model.main], candidates])
        row[:, model.main] = _climb(main, tried, 15)
        if model.linked and model.error_space.size:
            block = ErrorBlock(model, model.space.values(row), emulator)
            row[:, model.error] = find_mode(block, row[:, model.error], 4)[0]
        redraw_auxiliary(model, row, emulator, None)
    free[:, model.auxiliary] = row[:, model.auxiliary]


def typical_position(model: Model, count: int, generator: Generator) -> Tensor:
    """One row of free coordinates whose noise and discrepancy suit the best fit. The emulator must not be sampled."""
    free = model.origin(1)
    settle_auxiliary(model, free, count, generator)
    if model.error_space.size and model.linked:
        settle_errors(model, free, count, generator)
    elif model.error_space.size:
        main, candidates = MainBlock(model, model.space.values(free)), model.main_space.sample(count, generator)
        free[:, model.main] = _climb(main, candidates, 40)
    return free


def good_fit(model: Model, start: Tensor, count: int, generator: Generator) -> Tensor:
    """One position whose theta and errors are at a mode, with the auxiliary variables of `start`.

    The emulator's hyperparameters are at their mode given the runs.
    """
    free = start.clone()
    if model.emulator.sampled is not None:
        free[:, model.hyper] = model.emulator.sampled.mode
    if model.linked and model.error_space.size:
        settle_errors(model, free, count, generator)
    else:
        main = MainBlock(model, model.space.values(free))
        free[:, model.main] = _climb(main, model.main_space.sample(count, generator), 40)
    return free


def nothing_admissible(bank: Bank) -> InputError:
    advice = "Widen the parameters' priors towards the runs that succeeded"
    if len(bank.x) > 1:
        advice += ", raise admissibility.p_tol, or test only the inputs that matter with admissibility.slice"
    return InputError(
        f"Nothing is admissible: in none of the classifier's {len(bank):,} realisations does the simulator succeed "
        f"at any value of the parameters that a search of the prior and of the ordinary posterior tried. {advice}. "
        'sampler.coupling = "none" ignores the failures.'
    )


def survey(
    model: Model, values: Tensor, count: int, generator: Generator, bank: Bank | None, hints: Tensor | None
) -> Survey:
    """Temper `count` particles from the weighted prior to the posterior, with the other blocks at `values`.

    `hints` are further positions to try, such as draws that ignore the failures, if the prior's give nothing.
    """
    points, gate = allowed_by_user(model, generator), Gate(model)
    if bank is not None:
        members = randomness.permutation(generator, len(bank))[:_SURVEY_MEMBERS]
        some = points[randomness.spread(len(points), min(len(points), 4 * count), points.device)]
        if int(bank.matrix(model.theta_of(some), members).any(0).sum()) >= count // 2:
            points = some
        else:
            points, members = _search_bank(
                model, bank, points if hints is None else torch.cat([points, hints]), members, generator
            )
        gate = Gate(model, bank, members[None])
    log_weights = torch.cat([gate(part[None])[0] for part in points.split(count)])
    block = MainBlock(model, values)

    def log_likelihood(free: Tensor) -> Tensor:
        return block.log_likelihood(block.space.values(free), False)[0]

    particles = points[tempering.resample(log_weights, count, generator)]
    if not log_likelihood(particles).isfinite().any():
        raise InputError(
            "The likelihood cannot be computed anywhere in the prior: a covariance matrix is singular. Set "
            'emulator.nugget = "estimate", and check any noise_sd or fixed hyperparameter that is nearly zero.'
        )
    found = tempering.temper(block.tempered, log_likelihood, particles, generator, gate.log_weight, block.space.stairs)
    return Survey(block.space.shaken(found[0], generator), found[1], gate)


def _search_bank(
    model: Model, bank: Bank, points: Tensor, first: Tensor, generator: Generator
) -> tuple[Tensor, Tensor]:
    """Admissible points are rare: go through the bank until enough members admit any. Returns both."""
    theta, found, reached = model.theta_of(points), [], torch.zeros_like(points[:, 0], dtype=torch.bool)
    for members in (first, *randomness.permutation(generator, len(bank)).split(_SURVEY_MEMBERS)):
        admitted = bank.matrix(theta, members)
        found.append(members[admitted.any(1)])
        reached |= admitted.any(0)
        if sum(map(len, found)) >= _SURVEY_MEMBERS // 2:
            break
    if not reached.any():
        raise nothing_admissible(bank)
    return points[reached], torch.cat(found)
