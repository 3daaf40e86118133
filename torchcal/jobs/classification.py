"""The classifier's part of every job, and the two jobs that need nothing else."""

import math
from typing import Any

import numpy as np

from torchcal import host
from torchcal.analysis import informativeness, sensitivity
from torchcal.classifiers import registry, validation
from torchcal.classifiers.admissibility import SMALLEST_BANK, Bank, fill_bank, make_slice, monte_carlo_error
from torchcal.classifiers.sampler import ClassifierSampler
from torchcal.classifiers.setup import Recipe
from torchcal.classifiers.validation import HeldOut
from torchcal.errors import InputError
from torchcal.jobs import choices, memory
from torchcal.jobs.context import Context, describe_draws, reported
from torchcal.mcmc.chains import Chains, Plan, run_chains
from torchcal.results.fitted import classifier_columns

MOST_ERROR = 0.015  # of p_admissible, averaged over the posterior
_LARGEST_BANK = 16_000
_MOST_RUNS_FOR_AUTO = 1200
_SHORT_LENGTH = 0.15
NO_FAILURES = "No run failed, so there is no classifier, and both posteriors are the ordinary calibration."


def check_classifier(context: Context) -> list[bool]:
    """Refuse what can be refused before any fitting. Returns the values of `depends_on_x` still open."""
    study, job = context.study, context.job
    options = choices.possible_dependence(study, registry.find(study.settings.classifier.name))
    for option in options:
        choices.for_classifier(study, option, job.store.device)
    classifier = Recipe.of(study, options[-1], job.store.device).build()
    check_memory(context, classifier)
    return options


def check_memory(context: Context, classifier: Any) -> None:
    job = context.job
    processes = job.workers.count if context.local else 1
    needed = memory.require_memory(context.study, context.kind == "calibrate", classifier, processes, job.store.device)
    context.summary["estimated_memory_gb"] = needed


def _held_out(context: Context, name: str, recipes: list[Recipe], quick: bool) -> list[HeldOut]:
    def compute() -> list[dict[str, Any]]:
        return [
            vars(held) for held in validation.cross_validate(recipes, context.seed("folds"), context.job.workers, quick)
        ]

    return [HeldOut(**entry) for entry in context.job.store.remember(name, compute)]


def _quick_held_out(context: Context, name: str, options: list[bool]) -> list[HeldOut]:
    """Approximate fits, on a random subset of a large design."""
    study, device = context.study, context.job.store.device
    rows = np.arange(len(study.success))
    if len(rows) > _MOST_RUNS_FOR_AUTO:
        rng = np.random.default_rng(context.seed("subset"))
        groups = [rng.permutation(rows[study.success == outcome]) for outcome in (False, True)]
        rows = np.sort(np.concatenate([g[: max(50, len(g) * _MOST_RUNS_FOR_AUTO // len(rows) - 25)] for g in groups]))
        context.note(f"The quick cross-validation of the classifier uses {len(rows):,} runs chosen at random.")
    index = host.to_tensor(rows, device, np.int64)
    return _held_out(context, name, [Recipe.of(study, option, device).subset(index) for option in options], True)


class ClassifierStage:
    """Chooses C1 or C2, samples the classifier, and keeps a bank that can grow."""

    def __init__(self, context: Context, options: list[bool]) -> None:
        self.context, job = context, context.job
        self.held_out: HeldOut | None = None
        self._goal: dict[str, Any] | None = None
        self.chains: Chains
        self.bank: Bank
        depends = self._choose_dependence(options)
        chosen, notes = choices.for_classifier(context.study, depends, job.store.device)
        context.choose(chosen)
        job.monitor.begin("Fitting the classifier")
        recipe = Recipe.of(context.study, depends, job.store.device)
        job.store.remember("classifier_fit", lambda: recipe.fit(context.seed("classifier_fit")))
        self.classifier = context.fitted.classifier
        context.note(*notes, *self.classifier.notes())
        self.sampler = ClassifierSampler(self.classifier, job.stream("names"))
        context.found |= {f"classifier.{key}": value for key, value in self.classifier.options.items()}
        context.found |= {"classifier.name": self.classifier.name}

    def _choose_dependence(self, options: list[bool]) -> bool:
        context, study = self.context, self.context.study
        if study.settings.classifier.depends_on_x != "auto" or not study.inputs:
            return options[0]
        if not validation.fold_count(study.success):
            context.note(
                f"There are too few runs of one outcome to cross-validate, so the classifier is C{1 + options[0]}."
            )
            return options[0]
        context.job.monitor.begin("Cross-validating whether the failures depend on the inputs")
        scores = _quick_held_out(context, "dependence", options)
        if len(options) == 1:
            self.held_out = scores[0]
            context.note("The failures depend on the inputs (C2): runs with the same parameters differ in outcome.")
            return options[0]
        gain, error = scores[0].loss_beyond(scores[1])
        depends = gain > 2 * error and gain > 0.01
        self.held_out = scores[depends]
        verdict = "depend on the inputs (C2)" if depends else "are modelled as depending on the parameters alone (C1)"
        context.note(f"The failures {verdict}: the inputs change the held-out log loss by {-gain:+.3f} ± {error:.3f}.")
        return depends

    def sample(self, time_share: float) -> tuple[Chains, Bank]:
        """The chains and the bank, as far as `grow` has asked for."""
        context, job = self.context, self.context.job
        setting = context.study.settings.admissibility.bank
        # A bank of a size that the user chose gets a posterior draw for each realisation.
        first = (0, SMALLEST_BANK) if setting == "auto" else (math.ceil(int(setting) / job.chains), setting)
        goal = job.store.remember("bank_goal", lambda: dict(zip(("draws", "size"), first, strict=True)))
        if goal == self._goal:
            return self.chains, self.bank
        self._goal = goal
        job.monitor.begin("Sampling the classifier")
        self.chains = run_chains(
            "classifier", self.sampler, Plan(time_share=time_share, fewest_draws=goal["draws"]), job
        )
        self.name = f"bank.{self.chains.length}.{goal['size']}"

        def draw() -> dict[str, Any]:
            job.monitor.begin(f"Drawing {goal['size']:,} realisations of the classifier")
            stored, seeds = fill_bank(
                self.classifier, self.chains.kept, goal["size"], context.seed(self.name), job.workers
            )
            x, weights = make_slice(
                context.study, context.study.settings.classifier.depends_on_x is True, job.store.device
            )
            return {"stored": stored, "seeds": seeds, "x": x, "weights": weights}

        job.store.remember(self.name, draw)
        self.bank = context.fitted.bank(self.name)
        return self.chains, self.bank

    def grow(self, error: float) -> bool:
        """Ask for longer chains and a larger bank if p bar's error calls for them and there is time."""
        context, job = self.context, self.context.job
        goal = job.store.get("bank_goal")
        settled = job.max_minutes in (goal.get("kept_at"), self.chains.out_of_time_at)
        if error < MOST_ERROR or settled or job.seconds > 30 * job.max_minutes:
            return False
        factor = min(4.0, 1.3 * (error / MOST_ERROR) ** 2)
        size = goal["size"]
        if context.given.settings.admissibility.bank == "auto":
            size = min(_LARGEST_BANK, 500 * math.ceil(size * factor / 500))
        job.store.put("bank_goal", {"draws": math.ceil(self.chains.length * factor), "size": size})
        job.monitor.say(f"The Monte Carlo error of p_admissible is {error:.3f}, so the classifier runs for longer.")
        return True

    def finish(self, error: float, refit: bool) -> None:
        """Assess the classifier, and add it to the outcome. `refit` asks for full fits in cross-validation."""
        context, job, study = self.context, self.context.job, self.context.study
        job.store.put("bank_goal", job.store.get("bank_goal") | {"kept_at": job.max_minutes})
        job.monitor.begin("Assessing the classifier")
        rates, left_out = validation.leave_one_out_rates(
            self.bank, self.chains.kept, context.seed("loocv"), job.workers
        )
        if not left_out:
            context.note(
                f'"{self.classifier.name}" has no leave-one-out draw, so its LOOCV rate is that on the fitted runs.'
            )
        share, depends = study.success.mean(), study.settings.classifier.depends_on_x is True
        doubtful = not left_out or 1 - float(rates.median()) > 0.6 * share * (1 - share)
        if not validation.fold_count(study.success):
            context.warnings.append(
                "With a single run of one outcome, the classifier cannot be cross-validated, and rests on its prior."
            )
        elif refit:
            job.monitor.begin("Cross-validating the classifier")
            self.held_out = _held_out(context, "held_out", [Recipe.of(study, depends, job.store.device)], False)[0]
        elif self.held_out is None and doubtful:
            self.held_out = _quick_held_out(context, "held_out", [depends])[0]

        draws = reported(self.sampler, self.chains)
        indices = sensitivity.of_failure(self.bank, classifier_columns(study), context.seed("failure"), job.workers)
        section = {
            "name": self.classifier.name,
            "loocv": informativeness.quantiles(rates, {"q025": 0.025, "q50": 0.5, "q975": 0.975}),
            "causes": sensitivity.causes(indices),
            "hyperparameters": describe_draws(draws, self.chains.verdicts),
            "p_admissible_error": error,
        }
        if self.held_out is not None:
            section["held_out"] = self.held_out.scores()
            context.parts["held_out"] = vars(self.held_out)
        self._warn(section)
        context.judge("the classifier", self.chains.verdicts, self.chains)
        if not error < MOST_ERROR:
            context.slow.append(f"in the bank, p_admissible has a Monte Carlo error of {error:.3f}, above {MOST_ERROR}")
        context.summary["classifier"] = section
        context.summary.setdefault("sensitivity", {})["failure"] = indices
        context.parts |= {"classifier": draws, "bank": self.name}
        context.found["admissibility.bank"] = len(self.bank)

    def _warn(self, section: dict[str, Any]) -> None:
        scores, warnings = section.get("held_out"), self.context.warnings
        if scores and scores["auc"] - 2 * scores["auc_se"] <= 0.5:
            section["causes"] = []
            warnings.append(
                f"The failures show no pattern: on held-out runs the classifier's AUC is {scores['auc']:.2f} ± "
                f"{scores['auc_se']:.2f}, and chance is 0.5. If they are random crashes they say nothing about the "
                'parameters, and sampler.coupling = "none" is the right analysis.'
            )
        lengths = {name: row["q50"] for name, row in section["hyperparameters"].items() if name.startswith("length.")}
        if self.classifier.deterministic and lengths and min(lengths.values()) < _SHORT_LENGTH:
            name = min(lengths, key=lambda key: lengths[key])
            warnings.append(
                f"The classifier's {name} is very short ({lengths[name]:.2f}), which suggests that some failures are "
                'random. classifier.name = "probit_gp" allows for that; `torchcal compare` shows which predicts better.'
            )


def classify(context: Context) -> dict[str, Any]:
    study, job = context.study, context.job
    if study.success.all():
        raise InputError(
            f"No run failed in {study.runs_name}, so there is nothing to classify. `run` needs no classifier."
        )
    stage = ClassifierStage(context, check_classifier(context))
    while True:
        bank = stage.sample(0.8)[1]
        # With no posterior of theta, the error is averaged over the runs' parameters, shuffled column by column.
        shuffled = np.random.default_rng(context.seed("error")).permuted(
            np.resize(study.run_t, (max(100, len(study.run_t)), study.run_t.shape[1])), axis=0
        )
        error = float(
            monte_carlo_error(bank.full_matrix(host.to_tensor(shuffled[:100], job.store.device), job.workers)).mean()
        )
        if not stage.grow(error):
            break
    stage.finish(error, refit=True)
    return context.outcome()


def compare(context: Context) -> dict[str, Any]:
    study, job = context.study, context.job
    if not validation.fold_count(study.success):
        raise InputError(
            f"Comparing classifiers needs two failed and two successful runs, and {study.runs_name} has "
            f"{(~study.success).sum()} and {study.success.sum()}."
        )
    plugins, broken = registry.available()
    own = registry.find(study.settings.classifier.name) if not isinstance(study.settings.classifier.name, str) else None
    context.warnings += broken.values()
    entrants = []
    for plugin in (plugins | ({own.name: own} if own else {})).values():
        for depends in (False, True)[: 1 + bool(study.inputs)]:
            if plugin.deterministic and study.label_conflicts(depends):
                context.note(
                    f"{plugin.name} cannot be fitted under C{1 + depends}: runs at the same point differ in outcome."
                )
                continue
            recipe = Recipe.of(study, depends, job.store.device, plugin)
            check_memory(context, recipe.build())
            job.monitor.begin(f"Cross-validating {plugin.name} under C{1 + depends}")
            try:
                held = _held_out(context, f"held_out.{context.seed(plugin.name, depends)}", [recipe], False)[0]
                entrants.append((plugin.name, depends, held))
            except InputError as problem:
                context.warnings.append(f"{plugin.name} is left out under C{1 + depends}. {problem}")
    if not entrants:
        raise InputError(f"No classifier could be fitted. {' '.join(context.warnings)}")
    entrants.sort(key=lambda entrant: entrant[2].log_losses.mean())
    rows = []
    for rank, (name, depends, held) in enumerate(entrants, 1):
        behind, error = held.loss_beyond(entrants[0][2])
        scores = {
            key: value for key, value in held.scores().items() if key not in ("folds", "log_loss_without_pattern")
        }
        rows.append(
            {"rank": rank, "classifier": name, "depends_on_x": depends, **scores, "behind": behind, "behind_se": error}
        )
    name, depends, best = entrants[0]
    context.summary |= {"comparison": rows, "classifier": {"name": name, "held_out": best.scores()}}
    context.parts["held_out"] = vars(best)
    context.found |= {"classifier.name": name, "classifier.depends_on_x": depends}
    return context.outcome()
