"""How much of each move a sweep has. It follows from the problem's size, never from a clock, so that runs repeat."""

from dataclasses import dataclass

from torchcal.calibration.model import Model

# Below these counts of floating-point operations, the fixed cost of each tensor operation is most of the time.
_CHEAP_EVALUATION = 3e6
_CHEAP_FACTORISATION = 2e7
_NEGLIGIBLE_FACTORISATION = 3e5

# Budgets in floating-point operations, of which a core does some 1e10 a second.
_JUMP_BUDGET = 4e7
_BATCH_BUDGET = 1e9
_ROUND_BUDGET = 8e9
_BATCH_MATRIX_ENTRIES = 5e5  # of the matrices that a batch factorises, which bounds its memory


@dataclass(frozen=True)
class Effort:
    """How a sweep is made up.

    Attributes:
        cheap: whether the fixed cost of each tensor operation is most of the time.
        tries: candidates in a jump.
        jumps: there is a jump once in this many sweeps.
        every: the blocks that need a factorisation move once in this many sweeps.
        bounces: theta moves by reflective HMC. That pays where it can lie on a ridge, and gradients cost more than
            reflections.
        particles: in the survey that looks for the modes. It takes more to show the shape of a ridge.
        batch: positions at which the whole density's gradient can be taken at once, in little memory.
        round_size, warmup, fewest_draws: those of a `Sampler`.
    """

    cheap: bool
    tries: int
    jumps: int
    every: int
    bounces: bool
    particles: int
    batch: int
    round_size: int
    warmup: int
    fewest_draws: int

    @classmethod
    def of(cls, model: Model) -> "Effort":
        evaluation = _evaluation_flops(model)
        factorisation = _factorisation_flops(model)
        cheap = evaluation < _CHEAP_EVALUATION and factorisation < _CHEAP_FACTORISATION
        # The more parameters must meet their stricter rule, the more sweeps the other blocks have to meet theirs.
        if factorisation < _NEGLIGIBLE_FACTORISATION:
            every = 2
        elif cheap or model.theta_space.size < 5:
            every = 4
        else:
            every = 8
        cycle = max(4, every)  # a round is a whole number of these, after which every move has had its turn
        cycles = _ROUND_BUDGET // (cycle * (5 * evaluation + factorisation))  # a sweep has about five evaluations
        batch = min(_BATCH_BUDGET // evaluation, _BATCH_MATRIX_ENTRIES // max(factorisation, 1) ** (2 / 3))
        return cls(
            cheap=cheap,
            tries=_within(_JUMP_BUDGET // evaluation, 3, 15),
            jumps=1 if cheap else 2,
            every=every,
            bounces=not cheap and model.theta_space.size > 1,
            particles=_within(_BATCH_BUDGET // evaluation, 32, 400 if model.may_lie_on_a_ridge else 128),
            batch=_within(batch, 1, 32),
            round_size=cycle * _within(cycles, 1, 200 // cycle),
            warmup=160,
            fewest_draws=600 if cheap else 150,
        )


def _within(count: float, least: int, most: int) -> int:
    return int(min(most, max(least, count)))


def _evaluation_flops(model: Model) -> int:
    """Roughly what the likelihood costs at one value of theta, once the runs are factorised."""
    runs = model.emulator.rank
    settings = len(model.field.x)
    flops = model.emulator.series * 2 * settings * (runs**2 + 20 * runs + settings * (runs + settings))
    if model.linked:
        flops += 3 * min(model.likelihood.observation.size, model.emulator.series * settings) ** 3
    return flops


def _factorisation_flops(model: Model) -> int:
    """Roughly what it costs to change the emulator's hyperparameters, and any errors that link the outputs."""
    cells = model.likelihood.observation.size
    auxiliary = model.likelihood.auxiliary
    flops = 0
    if model.emulator.sampled is not None:
        flops += model.emulator.series * model.emulator.rank**3
    if model.linked and (model.error_space.size or auxiliary):
        flops += cells**3
        if auxiliary and model.likelihood.reduction:
            flops += model.field.cells * cells**2
    return flops
