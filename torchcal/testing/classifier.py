"""The contract that every classifier plugin passes."""

from collections.abc import Mapping
from functools import cache
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Generator, Tensor

from torchcal import host, randomness
from torchcal.classifiers import registry
from torchcal.classifiers.interface import Classifier, check_numbers, check_shape
from torchcal.classifiers.sampler import ClassifierSampler, checked, kept
from torchcal.classifiers.setup import Recipe
from torchcal.gp.correlation import join
from torchcal.mcmc.types import State
from torchcal.mcmc.workers import pack, unpack
from torchcal.study import Study
from torchcal.testing.support import CPU, brief_calibration, forbid_default_device, global_streams

_CHAINS = 3


def _generator(seed: int = 0) -> Generator:
    return randomness.stream(CPU, seed)


def _copy(state: State) -> State:
    return {name: value.clone() for name, value in state.items()}


def _same(first: State, second: State) -> bool:
    return first.keys() == second.keys() and all(torch.equal(first[name], second[name]) for name in first)


def _close(first: Tensor, second: Tensor) -> bool:
    return torch.allclose(first, second, rtol=1e-6, atol=1e-6)


class ClassifierContract:
    """Each method is a test, for pytest or to call directly. All use a small study with a straight boundary.

    Attributes:
        plugin: the class, or its registered name.
        options: keys of the study's [classifier] section to test it with.
    """

    plugin: ClassVar[type[Classifier] | str]
    options: ClassVar[Mapping[str, Any]] = {}

    @classmethod
    def study(cls, categorical: bool = False) -> Study:
        """48 runs with an input x and a parameter t, which fail where t + 0.2 x > 0.7."""
        t = (np.arange(48) + 0.5) / 48
        x = np.arange(48) * 0.618034 % 1
        runs = {"x": x, "t": t, "y": np.where(t + 0.2 * x > 0.7, np.nan, np.sin(3 * x) + t + x * t)}
        field = {"x": [0.1, 0.5, 0.9], "y": [0.63, 1.45, 0.99], "kind": ["a", "b", "c"]}
        return Study(
            runs=runs | {"kind": np.resize(["a", "b", "c"], 48)},
            field=field,
            inputs={"x": {"bounds": [0, 1]}} | ({"kind": {"categorical": True}} if categorical else {}),
            parameters={"t": {"bounds": [0, 1]}},
            outputs={"y": {"noise_sd": 0.05}},
            emulator={"fit": "runs_only"},
            discrepancy={"enabled": False},
            classifier={"name": cls.plugin, "depends_on_x": False, **cls.options},
        )

    @classmethod
    def fitted(cls, categorical: bool = False) -> Classifier:
        """The plugin on both x and t, after `fit`."""
        recipe = Recipe.of(cls.study(categorical), True, CPU)
        return recipe.build(recipe.fit(0))

    @classmethod
    @cache
    @torch.no_grad()
    def posterior(cls) -> tuple[Classifier, State]:
        """The fitted plugin, and 60 of its states after warm-up, one row each."""
        classifier = cls.fitted()
        generator = _generator()
        sampler = ClassifierSampler(classifier, generator)
        state = sampler.run(sampler.start(_CHAINS, generator), 100, True, generator).state
        draws = sampler.run(state, 20, False, generator).kept
        return classifier, {name: value.flatten(0, 1) for name, value in draws.items()}

    def _state(self, row: int) -> State:
        return {name: value[row].clone() for name, value in self.posterior()[1].items()}

    def test_the_class_is_complete(self) -> None:
        plugin = registry.find(self.plugin)
        assert plugin.rule in ("predictive", "mean"), 'rule must be "predictive" or "mean"'
        assert plugin.rule == "predictive" or plugin.mean is not Classifier.mean, 'rule = "mean" needs the method mean'
        classifier = self.fitted()
        assert all(isinstance(value, Tensor) for value in classifier.fitted.values()), "fit must return tensors"
        words = [*classifier.notes(), *classifier.hyperparameters()]
        assert all(isinstance(word, str) for word in words), "notes and hyperparameters must be lists of strings"

    @torch.no_grad()
    def test_chains_are_a_batch_and_start_apart(self) -> None:
        classifier = self.fitted()
        for chains in (1, _CHAINS):
            state = checked(classifier, "start", classifier.start(chains, _generator()), chains)
            trace = classifier.trace(state)
            assert trace, "trace must return at least one quantity"
            for name, column in trace.items():
                check_shape(classifier.name, f'trace (entry "{name}")', column, (chains,))
        assert any((value != value[0]).any() for value in kept(state).values()), "chains must start apart"

    @torch.no_grad()
    def test_a_step_moves_and_leaves_its_argument_alone(self) -> None:
        classifier = self.fitted()
        generator = _generator()
        for name in ("advance", "paper_step"):
            first = state = classifier.start(_CHAINS, generator)
            for i in range(20):
                before = _copy(state)
                after = getattr(classifier, name)(state, generator, i < 10)
                assert _same(state, before), f"{name} must leave the state that it is given unchanged"
                state = checked(classifier, name, after, _CHAINS)
                shapes = [{key: value.shape for key, value in kept(each).items()} for each in (first, state)]
                assert shapes[0] == shapes[1], f"{name} must keep the state's entries and their shapes"
            assert not _same(kept(first), kept(state)), f"{name} never moved a chain"

    @torch.no_grad()
    def test_randomness_comes_from_the_generator(self) -> None:
        def run(seed: int) -> State:
            classifier = self.fitted()
            generator = _generator(seed)
            state = classifier.advance(classifier.start(_CHAINS, generator), generator, True)
            state = kept(classifier.paper_step(state, generator, True))
            realisation = classifier.realise({name: value[0] for name, value in state.items()}, seed)
            return state | {"_values": realisation(classifier.runs.points)}

        before = global_streams()
        first = run(1)
        assert global_streams() == before, "randomness must come from the generator, not from a global stream"
        assert _same(first, run(1)), "the same generator must give the same draws"
        assert not _same(first, run(2)), "another generator must give other draws"

    @torch.no_grad()
    def test_a_chain_continues_from_its_state_alone(self) -> None:
        """Checkpoints and workers carry the state and `fitted`, and nothing else that has changed."""
        classifier = self.fitted()
        generator = _generator()
        state = classifier.start(_CHAINS, generator)
        for _ in range(5):
            state = classifier.advance(state, generator, True)
        for tuning in (True, False):
            copies = classifier, self.fitted(), unpack(pack(classifier), CPU)
            used, fresh, sent = (each.advance(_copy(state), _generator(1), tuning) for each in copies)
            assert _same(used, fresh), "whatever changes as a chain runs must be kept in the state"
            assert _same(used, sent), "the plugin must survive being sent to a worker"

    @torch.no_grad()
    def test_a_realisation_is_one_function(self) -> None:
        classifier = self.posterior()[0]
        points = randomness.uniform(_generator(), 9, 2)
        for name, make in (("realise", lambda state: classifier.realise(state, 2**61 + 5)), ("mean", classifier.mean)):
            function = make(self._state(0))
            again = make(self._state(0))
            if name == "mean" and type(classifier).mean is Classifier.mean:
                continue
            assert function is not None and again is not None, f"{name} must return a function"
            values = function(points)
            check_shape(classifier.name, name, values, (len(points),))
            assert check_numbers(classifier.name, name, values).dtype == torch.float64, f"{name} must give float64"
            singly = torch.cat([function(point) for point in points.flip(0).split(1)]).flip(0)
            assert _close(values, singly), f"{name}: a point must get one value, however and whenever it is asked"
            assert _close(values, again(points)), f"{name}: the same state and seed must give the same function"

    @torch.no_grad()
    def test_the_batched_realisations_are_the_single_ones(self) -> None:
        (classifier, states) = self.posterior()
        generator = _generator()
        seeds = [11, 12, 2**61, 14]
        rows = [0, 1, 30, 59]
        stored = classifier.precompute({name: value[rows] for name, value in states.items()}, seeds)
        assert all(len(value) == len(seeds) for value in stored.values()), "precompute must give a row for each seed"
        index = host.to_tensor([2, 0, 2], CPU, np.int64)
        for rule in ("predictive", "mean")[: 1 + (type(classifier).mean is not Classifier.mean)]:
            for x in (randomness.uniform(generator, 1, 0), randomness.uniform(generator, 4, 1)):
                theta = randomness.uniform(generator, len(index), 5, 2 - x.shape[1])
                found = classifier.realise_many(stored, seeds, rule)(index, x)(theta)
                check_shape(classifier.name, "realise_many", found, (len(index), 5, len(x)))
                for values, i, points in zip(found, index.tolist(), join(x, theta), strict=True):
                    state = self._state(rows[i])
                    single = classifier.mean(state) if rule == "mean" else classifier.realise(state, seeds[i])
                    assert single is not None and _close(values.flatten(), single(points.flatten(0, 1))), (
                        f'realise_many must agree with the single realisations under the rule "{rule}"'
                    )

    @torch.no_grad()
    def test_it_learns_where_runs_fail(self) -> None:
        classifier = self.posterior()[0]
        generator = _generator()
        points = host.to_tensor([[0.3, 0.2], [0.6, 0.25], [0.4, 0.9], [0.7, 0.85]], CPU)
        latent = torch.stack([classifier.realise(self._state(row), row)(points) for row in range(60)])
        chances = {"success_probability": classifier.success_probability(latent).mean(0)}
        chances["the sign of a realisation"] = (latent > 0).double().mean(0)
        if (quick := classifier.quick_probability(points, generator)) is not None:
            check_shape(classifier.name, "quick_probability", quick, (len(points),))
            chances["quick_probability"] = quick
        for name, chance in chances.items():
            right = torch.cat([chance[:2], 1 - chance[2:]])
            assert ((right > 0.7) & (right <= 1)).all(), f"{name} must favour success at the first two only: {chance}"
        draws = [classifier.leave_one_out(self._state(row), generator) for row in range(0, 60, 6)]
        for draw in (draw for draw in draws if draw is not None):
            check_shape(classifier.name, "leave_one_out", draw, classifier.runs.success.shape)
            rate = ((draw > 0) == classifier.runs.success).double().mean()
            assert rate > 0.7, f"leave_one_out must follow the order of the runs, but matches {rate:.0%} of them"

    @torch.no_grad()
    def test_tensors_are_made_on_the_runs_device(self) -> None:
        """With a categorical input, too."""
        with forbid_default_device():
            classifier = self.fitted(categorical=True)
            generator = _generator()
            state = classifier.advance(classifier.start(2, generator), generator, True)
            states = kept(classifier.paper_step(state, generator, True))
            points = classifier.runs.points
            one = {name: value[0] for name, value in states.items()}
            classifier.leave_one_out(one, generator)
            classifier.quick_probability(points, generator)
            on_slice = classifier.realise_many(classifier.precompute(states, [0, 1]), [0, 1], classifier.rule)
            on_slice(torch.arange(2, device=CPU), points[:3, :-1])(points[None, :, -1:].expand(2, -1, -1))
            values = classifier.realise(one, 0)(points)
        assert values.isfinite().all(), "a realisation must be finite at the runs"

    def test_it_calibrates(self) -> None:
        for coupling in ("marginal", "paper"):
            result = brief_calibration(self.study(), coupling=coupling)
            assert result.draws["t"].between(0, 1).all(), f'the draws under "{coupling}" must lie within the prior'
            inside, outside = result.admissible({"t": [0.2, 0.9]})["p_admissible"]
            assert inside > outside, "a parameter among the successes must be the more admissible"
