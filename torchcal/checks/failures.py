"""The check `failures`: they have a pattern, and leave the posterior somewhere that the simulator works."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from torchcal.analysis.informativeness import Informativeness
from torchcal.checks.check import Check
from torchcal.classifiers.validation import Scores
from torchcal.mcmc.diagnostics import Row

RULED_OUT, LITTLE_LEFT = 0.25, 0.5  # p bar at the best fit, and the admissible share of the ordinary posterior
PROBABLY = 0.5
SHORT_LENGTH = 0.15


@dataclass(frozen=True)
class FailureEvidence:
    """
    Attributes:
        hyperparameters: the classifier's, if it is one that allows no random failures.
        validated: false if there were too few runs of one outcome to hold any out.
        p_admissible: p bar, averaged over the posterior that respects the failures.
    """

    held_out: Scores | None
    hyperparameters: Mapping[str, Row]
    validated: bool
    matrix: Informativeness | None = None
    p_admissible: float | None = None

    @property
    def best_fit_ruled_out(self) -> bool:
        matrix = self.matrix
        return bool(matrix and matrix.p_admissible_at_best_fit < RULED_OUT and matrix.admissible_share < LITTLE_LEFT)


def check_failures(evidence: FailureEvidence) -> Check:
    found, scores, matrix = [], evidence.held_out, evidence.matrix
    if not evidence.validated:
        found.append(
            "With a single run of one outcome, the classifier cannot be cross-validated, and rests on its prior."
        )
    for fault in _faults(evidence):
        return Check(False, " ".join([fault, *found]))
    if evidence.validated:
        found.append(
            "The failures have a pattern" + (f" (held-out AUC {scores.auc:.2f}; chance is 0.5)." if scores else ".")
        )
    if matrix and evidence.p_admissible is not None:
        found.append(
            f"They leave {matrix.admissible_share:.0%} of the posterior that ignores them. The best fit is admissible "
            f"with probability {matrix.p_admissible_at_best_fit:.2f} (the limit is {RULED_OUT}), and the final draws "
            f"with {evidence.p_admissible:.2f} (the limit is {PROBABLY})."
        )
        if matrix.p_admissible_at_best_fit < RULED_OUT:
            found.append("That is no fault, since most values that fit nearly as well are admissible.")
    return Check(True, " ".join(found))


def _faults(evidence: FailureEvidence) -> Iterator[str]:
    """The deepest cause comes first."""
    if (scores := evidence.held_out) and scores.patternless:
        yield (
            f"The failures show no pattern: on held-out runs the classifier's AUC is {scores.auc:.2f} ± "
            f"{scores.auc_se:.2f}, within two standard errors of chance, 0.5. If they are random crashes they say "
            'nothing about the parameters, and sampler.coupling = "none" is the right analysis. If not, add runs.'
        )
    lengths = {name: row.q50 for name, row in evidence.hyperparameters.items() if name.startswith("length.")}
    if lengths and lengths[name := min(lengths, key=lengths.__getitem__)] < SHORT_LENGTH:
        yield (
            f"The classifier's {name} is very short ({lengths[name]:.2f}, where the limit is {SHORT_LENGTH}), which "
            'suggests that some failures are random. classifier.name = "probit_gp" allows for that; `torchcal compare` '
            "shows which predicts better."
        )
    if (matrix := evidence.matrix) and evidence.best_fit_ruled_out:
        yield (
            "The failures rule out the place where the data fit best: the best-fitting parameters are admissible "
            f"with probability {matrix.p_admissible_at_best_fit:.2f} (the limit is {RULED_OUT}), and only "
            f"{matrix.admissible_share:.0%} of the posterior that ignores the failures is. Check whether those "
            "failures are real, and whether the simulator lacks something that the measurements show."
        )
    if evidence.p_admissible is not None and evidence.p_admissible < PROBABLY:
        yield (
            f"The posterior lies where runs probably fail: its draws are admissible with probability "
            f"{evidence.p_admissible:.2f}, and the limit is {PROBABLY}. Add runs there to find the boundary: "
            "`torchcal suggest DIR` lists them."
        )
