"""Before any chain starts: look for the places where the weighted prior is not zero, then for the modes."""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchcal import randomness
from torchcal.calibration.blocks import Block, ErrorBlock, FieldEmulator, MainBlock, redraw_auxiliary
from torchcal.calibration.model import Model
from torchcal.calibration.reference import NearRuns, Reference, near_positions, reference_for
from torchcal.calibration.weight import Gate
from torchcal.classifiers.admissibility import Bank
from torchcal.errors import InputError
from torchcal.mcmc import tempering
from torchcal.mcmc.discrete import DiscreteHeld
from torchcal.mcmc.metric import find_mode
from torchcal.mcmc.ridge import spread_along_ridge

_SURVEY_MEMBERS = 48  # realisations that stand in for the bank, and give its p bar to within 0.07
_PRIOR_DRAWS = 2000  # these most likely meet any region that holds a thousandth of the prior
_MOST_RUNS = 500  # that are tried beside them
_ENOUGH_POINTS = 200  # with positive weight: more than a survey has particles
_EM_ROUNDS = 8  # it is only a start, so it need not converge
_SMALL_ERRORS = -1.0  # a prior sd below the medians, so that theta has to explain the measurements at first


class Survey(NamedTuple):
    """Particles of the main block, a square root of their local covariance, and the gate that admits them all."""

    particles: Tensor
    scale: Tensor
    gate: Gate


def search_points(model: Model, generator: Generator, count: int = _PRIOR_DRAWS) -> Tensor:
    """Main-block positions to try: draws from the prior, then the successful runs, moved into its support."""
    runs = model.emulator.points[:, model.field.x.shape[1] :]
    if len(runs):
        runs = runs[randomness.spread(len(runs), min(len(runs), _MOST_RUNS), runs.device)]
    points = model.main_space.sample(count + len(runs), generator)
    points[count:, model.theta] = model.theta_space.to_free(runs).clamp(-6, 6)
    return points


def _candidates(model: Model, count: int, generator: Generator) -> Tensor:
    """Positions to look for a mode from: draws from the prior, half of them moved to a local emulator's near runs."""
    points = model.main_space.sample(count, generator)
    if model.emulator.near_runs is not None:
        near = near_positions(model, model.emulator.near_runs)
        points[: count // 2, model.theta] = near[randomness.spread(len(near), count // 2, near.device)]
    return points


def starting_points(model: Model, generator: Generator) -> tuple[Reference, Tensor]:
    """The distribution that tempering starts from, and positions that stand for it and have positive weight."""
    reference = reference_for(model)
    if isinstance(reference, NearRuns):
        points = reference.sample(_PRIOR_DRAWS, generator)
        points = points[Gate(model)(points[None])[0] > -math.inf]
        if len(points) > _ENOUGH_POINTS:
            return reference, points
    return Reference(model), allowed_by_user(model, generator)


def check_weight(model: Model, generator: Generator) -> None:
    """Refuse a user's weight that is malformed, or zero wherever the prior reaches."""
    if model.weight is not None:
        allowed_by_user(model, generator)


def allowed_by_user(model: Model, generator: Generator) -> Tensor:
    """Search points with positive weight. The search widens while it finds few."""
    for count in (_PRIOR_DRAWS, 100 * _PRIOR_DRAWS):
        points = search_points(model, generator, count)
        points = points[Gate(model)(points[None])[0] > -math.inf]
        if len(points) > _ENOUGH_POINTS:
            break
    if not len(points):
        raise InputError(
            f"Nothing is admissible: the weight function is zero at all of {count:,} draws from the prior. "
            "Check the function, or narrow the priors to the region that it allows."
        )
    return points[randomness.spread(len(points), min(len(points), _PRIOR_DRAWS + _MOST_RUNS), points.device)]


def _mode_from_best(block: Block, candidates: Tensor, iterations: int) -> Tensor:
    """The mode near the best of the candidates, with its discrete values."""
    best = block(candidates, False)[0].nan_to_num(-math.inf).argmax()
    held = DiscreteHeld(candidates[best][None], block.space.stairs, None)
    return held.restored(find_mode(held.density(block), held.start, iterations)[0])


def settle_errors(model: Model, free: Tensor, count: int, generator: Generator) -> ErrorBlock:
    """Put theta and the errors of `free` at a mode, in place, by turns from the best of `count` draws from the prior.

    Returns the density of the errors given that theta.
    """
    free[:, model.error] = _SMALL_ERRORS
    emulator = FieldEmulator(model, model.at(free[:1]).hyper)
    candidates = _candidates(model, count, generator)
    for _ in range(2):
        main = MainBlock(model, model.space.values(free[:1]), emulator)
        free[:, model.main] = _mode_from_best(main, candidates, 30)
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
    row[:, model.error] = _SMALL_ERRORS
    emulator = FieldEmulator(model, model.at(row).hyper)
    candidates = _candidates(model, count, generator)
    start = model.likelihood.robust_start(emulator(model.theta_of(candidates)).mean, model.at(row).errors)
    if start is None:
        return
    row[:, model.auxiliary] = start
    for _ in range(_EM_ROUNDS):
        main = MainBlock(model, model.space.values(row), emulator)
        tried = torch.cat([row[:, model.main], candidates])
        row[:, model.main] = _mode_from_best(main, tried, 15)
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
        main = MainBlock(model, model.space.values(free))
        candidates = _candidates(model, count, generator)
        free[:, model.main] = _mode_from_best(main, candidates, 40)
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
        free[:, model.main] = _mode_from_best(main, _candidates(model, count, generator), 40)
    return free


def nothing_admissible(bank: Bank) -> InputError:
    """The refusal of a study in which no realisation admits any point that was tried."""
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
    reference, points = starting_points(model, generator)
    gate = Gate(model)
    if bank is not None:
        members = randomness.permutation(generator, len(bank))[:_SURVEY_MEMBERS]
        some = points[randomness.spread(len(points), min(len(points), 4 * count), points.device)]
        if int(bank.matrix(model.theta_of(some), members).any(0).sum()) >= count // 2:
            points = some
        else:
            if hints is not None:
                points = torch.cat([points, hints])
            points, members = _search_bank(model, bank, points, members, generator)
        gate = Gate(model, bank, members[None])
    log_weights = torch.cat([gate(part[None])[0] for part in points.split(count)])
    block = MainBlock(model, values)
    log_ratio = partial(reference.log_ratio, block)
    particles = points[tempering.resample(log_weights, count, generator)]
    if not log_ratio(particles).isfinite().any():
        raise InputError(
            "The likelihood cannot be computed anywhere in the prior: a covariance matrix is singular. Set "
            'emulator.nugget = "estimate", and check any noise_sd or fixed hyperparameter that is nearly zero.'
        )
    path = partial(reference.path, block)
    particles, scale = tempering.temper(
        path, log_ratio, particles, generator, gate.log_weight, block.space.stairs, reference.evolutions
    )
    if model.may_lie_on_a_ridge:
        particles = spread_along_ridge(block, particles, generator, gate.log_weight)
    return Survey(block.space.shaken(particles, generator), scale, gate)


def _search_bank(
    model: Model, bank: Bank, points: Tensor, first: Tensor, generator: Generator
) -> tuple[Tensor, Tensor]:
    """For when admissible points are rare: go through the bank, from the members `first`, until enough admit any.

    Returns the points that some member admits, and the members that admit some point.
    """
    theta = model.theta_of(points)
    found = []
    reached = torch.zeros_like(points[:, 0], dtype=torch.bool)
    for members in (first, *randomness.permutation(generator, len(bank)).split(_SURVEY_MEMBERS)):
        admitted = bank.matrix(theta, members)
        found.append(members[admitted.any(1)])
        reached |= admitted.any(0)
        if sum(map(len, found)) >= _SURVEY_MEMBERS // 2:
            break
    if not reached.any():
        raise nothing_admissible(bank)
    return points[reached], torch.cat(found)
