"""The check `failures`: they have a pattern, and leave the posterior somewhere that the simulator works.

*P bar* is the probability that a theta is admissible, which is to say that the simulator works there.
"""

from collections.abc import Mapping
from dataclasses import dataclass

from torchcal.analysis.informativeness import Informativeness
from torchcal.checks.check import Check
from torchcal.classifiers.validation import Scores
from torchcal.mcmc.diagnostics import Row

# The best fit is ruled out if p bar there is below the first, and the admissible share of the posterior that ignores
# the failures is below the second. With a larger share, other values fit nearly as well.
RULED_OUT = 0.25
LITTLE_LEFT = 0.5
PROBABLY = 0.5  # below this p bar, a run is likelier to fail than not
# If this share of the posterior that ignores the failures is admissible, they do not touch it. Whatever is wrong with
# the classifier far away then moves the answer by less than its Monte Carlo error.
UNTOUCHED = 0.99
SHORT_LENGTH = 0.15  # on the unit cube. It is close to the lower bound of the paper's prior, 0.1.


@dataclass(frozen=True)
class FailureEvidence:
    """What the check rests on. The last two attributes are None if nothing was calibrated.

    Attributes:
        held_out: the classifier's cross-validated scores, if they were needed.
        hyperparameters: the classifier's, if it is one that allows no random failures.
        validated: false if there were too few runs of one outcome to hold any out.
        matrix: the summary of the matrix B.
        p_admissible: p bar, averaged over the posterior that respects the failures.
    """

    held_out: Scores | None
    hyperparameters: Mapping[str, Row]
    validated: bool
    matrix: Informativeness | None = None
    p_admissible: float | None = None

    @property
    def untouched(self) -> bool:
        return self.matrix is not None and self.matrix.admissible_share >= UNTOUCHED

    @property
    def best_fit_ruled_out(self) -> bool:
        if self.matrix is None:
            return False
        return self.matrix.p_admissible_at_best_fit < RULED_OUT and self.matrix.admissible_share < LITTLE_LEFT


def check_failures(evidence: FailureEvidence) -> Check:
    """The deepest fault, or else what was found."""
    sentences = []
    if not evidence.validated:
        sentences.append(
            "With a single run of one outcome, the classifier cannot be cross-validated, and rests on its prior."
        )
    fault = _deepest_fault(evidence)
    if fault is not None and evidence.untouched:
        untouched = f"The failures do not touch the posterior: at least {UNTOUCHED:.0%} of it is admissible."
        return Check(True, f"{untouched} This matters only away from it: {fault}")
    if fault is not None:
        return Check(False, " ".join([fault, *sentences]))

    if evidence.validated and evidence.held_out is not None:
        sentences.append(f"The failures have a pattern (held-out AUC {evidence.held_out.auc:.2f}; chance is 0.5).")
    elif evidence.validated:
        sentences.append("The failures have a pattern.")
    matrix = evidence.matrix
    if matrix is not None and evidence.p_admissible is not None:
        sentences.append(
            f"They leave {matrix.admissible_share:.0%} of the posterior that ignores them. The best fit is admissible "
            f"with probability {matrix.p_admissible_at_best_fit:.2f} (the limit is {RULED_OUT}), and the final draws "
            f"with {evidence.p_admissible:.2f} (the limit is {PROBABLY})."
        )
        if matrix.p_admissible_at_best_fit < RULED_OUT:
            sentences.append("That is no fault, since most values that fit nearly as well are admissible.")
    return Check(True, " ".join(sentences))


def _deepest_fault(evidence: FailureEvidence) -> str | None:
    """The message of the first test that fails. Each fault here can cause those after it."""
    scores = evidence.held_out
    if scores is not None and scores.patternless:
        return (
            f"The failures show no pattern: on held-out runs the classifier's AUC is {scores.auc:.2f} ± "
            f"{scores.auc_se:.2f}, within two standard errors of chance, 0.5. If they are random crashes they say "
            'nothing about the parameters, and sampler.coupling = "none" is the right analysis. If not, add runs.'
        )

    lengths = {name: row.q50 for name, row in evidence.hyperparameters.items() if name.startswith("length.")}
    name = min(lengths, key=lambda name: lengths[name], default=None)
    if name is not None and lengths[name] < SHORT_LENGTH:
        return (
            f"The classifier's {name} is very short ({lengths[name]:.2f}, where the limit is {SHORT_LENGTH}), which "
            'suggests that some failures are random. classifier.name = "probit_gp" allows for that; `torchcal compare` '
            "shows which predicts better."
        )

    matrix = evidence.matrix
    if matrix is not None and evidence.best_fit_ruled_out:
        return (
            "The failures rule out the place where the data fit best: the best-fitting parameters are admissible "
            f"with probability {matrix.p_admissible_at_best_fit:.2f} (the limit is {RULED_OUT}), and only "
            f"{matrix.admissible_share:.0%} of the posterior that ignores the failures is. Check whether those "
            "failures are real, and whether the simulator lacks something that the measurements show."
        )

    if evidence.p_admissible is not None and evidence.p_admissible < PROBABLY:
        return (
            f"The posterior lies where runs probably fail: its draws are admissible with probability "
            f"{evidence.p_admissible:.2f}, and the limit is {PROBABLY}. Add runs there to find the boundary: "
            "`torchcal suggest DIR` lists them."
        )
    return None
