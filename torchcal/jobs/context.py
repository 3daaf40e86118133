"""What a running job has decided and found so far, and the outcome that this adds up to."""

from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

import numpy as np

from torchcal import host, randomness
from torchcal.jobs import choices as autos
from torchcal.mcmc.chains import Chains, Job, Plan, Sampler
from torchcal.mcmc.diagnostics import Diagnosis, describe_slowest
from torchcal.results.fitted import Fitted
from torchcal.results.folder import FORMAT
from torchcal.study import Study


def describe_draws(chains: dict[str, Any], verdicts: Sequence[Diagnosis]) -> dict[str, dict[str, float]]:
    """Each quantity's row in the summary."""
    judged, rows = {verdict.name: verdict for verdict in verdicts}, {}
    for i, name in enumerate(chains["names"]):
        values = chains["draws"][..., i]
        row = {"mean": values.mean(), "sd": (values - values.mean()).std(ddof=1)}
        row |= dict(zip(("q05", "q50", "q95"), np.quantile(values, [0.05, 0.5, 0.95]), strict=True))
        row |= {key: getattr(judged.get(name), key, np.nan) for key in ("r_hat", "ess_bulk", "ess_tail")}
        rows[name] = {key: float(value) for key, value in row.items()}
    return rows


def reported(sampler: Sampler, chains: Chains) -> dict[str, Any]:
    """A stage as the outcome keeps it."""
    names, draws = sampler.report(chains.draws)
    return {"names": names, "draws": host.to_numpy(draws), "history": chains.history}


class Context:
    """
    Attributes:
        choices: the settings that "auto" became before sampling; `study` has them applied.
        found: those that were known only afterwards, such as the number of draws.
        local: whether all workers share this machine's memory.
    """

    def __init__(self, study: Study, job: Job, kind: str, revision: int, local: bool) -> None:
        self.given, self.job, self.kind, self.revision, self.local = study, job, kind, revision, local
        self.fitted = Fitted(study, job.store)
        self.choices: dict[str, Any] = {}
        self.found: dict[str, Any] = {"sampler.workers": job.workers.count, "sampler.device": str(job.store.device)}
        self.summary: dict[str, Any] = {}
        self.parts: dict[str, Any] = {}
        self.notes: list[str] = []
        self.warnings = list(study.warnings)
        self.slow: list[str] = []
        for message in self.warnings:
            job.monitor.say(f"Warning: {message}")

    @property
    def study(self) -> Study:
        return self.fitted.study

    def seed(self, *labels: int | str) -> int:
        return randomness.derive_seed(self.job.seed, *labels)

    def plan(self, time_share: float, fewest: int = 0) -> Plan:
        """When calibration chains stop: at the study's counts or on convergence, but not before `fewest` draws."""
        settings = self.study.settings.sampler
        warmup, draws = (None if value == "auto" else int(value) for value in (settings.warmup, settings.draws))
        return Plan(warmup, draws and max(draws, fewest), time_share, fewest)

    def choose(self, choices: dict[str, Any]) -> None:
        self.choices |= choices
        self.fitted.study = self.given.with_settings(self.choices)
        for line in autos.announcement(self.given, choices):
            self.job.monitor.say(line)

    def note(self, *messages: str) -> None:
        for message in messages:
            self.notes.append(message)
            self.job.monitor.say(message)

    def judge(self, stage: str, verdicts: Sequence[Diagnosis], chains: Chains | None = None) -> None:
        """Record whether a stage converged, and whether its factorisations often failed."""
        if slowest := describe_slowest(verdicts):
            self.slow.append(f"in {stage}, {slowest}")
        if chains is not None and (failed := chains.total("failed_factorisations")):
            self.summary.setdefault("failed_factorisations", {})[stage] = failed
            if failed > chains.length * self.job.chains:
                self.warnings.append(
                    f"In {stage}, {failed:,} factorisations failed, and their moves were rejected. The posterior may "
                    'be cut short where a covariance is singular: set emulator.nugget = "estimate", or a larger value.'
                )

    def _unconverged(self) -> str:
        settings = self.given.settings.sampler
        changes = []
        if isinstance(settings.draws, int) and any("calibration" in part.split(",")[0] for part in self.slow):
            changes.append("--set sampler.draws=auto")
        if not changes or any("calibration" not in part.split(",")[0] for part in self.slow):
            changes.append(f"--set sampler.max_minutes={max(10, 4 * settings.max_minutes):g}")
        return (
            f"NOT CONVERGED: do not rely on these numbers yet. Slowest {'; '.join(self.slow)}. Continue with "
            f"`torchcal resume DIR {' '.join(changes)}`. If a hyperparameter stays slow, fix it or narrow its prior "
            "under [hyperparameters]; if a parameter does, look for several modes in the report's traces."
        )

    def automatic(self) -> dict[str, Any]:
        """The settings that the user left on "auto", and what they became."""
        given = {f"{name}.{key}": value for name, section in self.given.settings for key, value in section}
        became = self.choices | self.found
        return {
            key: became[key]
            for key, value in given.items()
            if isinstance(value, str) and value == "auto" and key in became
        }

    def outcome(self) -> dict[str, Any]:
        study = self.study
        summary = {
            "format": FORMAT,
            "kind": self.kind,
            "torchcal": version("torchcal"),
            "converged": not self.slow,
            "runs": len(study.success),
            "failed": int((~study.success).sum()),
            "settings": autos.as_settings(study, self.found),
            "automatic": self.automatic(),
            **self.summary,
            "notes": self.notes,
            "warnings": [self._unconverged()] * bool(self.slow) + self.warnings,
            "seconds": round(self.job.seconds, 1),
        }
        return {"kind": self.kind, "revision": self.revision, "choices": self.choices, "summary": summary, **self.parts}
