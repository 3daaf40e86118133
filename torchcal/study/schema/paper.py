"""`model = "paper"`: what each "auto" that chooses a model is in Marcy and Storlie's."""

from typing import Annotated, Literal

from torchcal.study.schema.validation import Section, one_of, validate

ModelChoice = Literal["auto", "paper"]

# Those that choose between approximations, or that the paper too chooses study by study, stay "auto".
PAPER_SETTINGS: dict[str, dict[str, str | bool]] = {
    "emulator": {"name": "gp", "mean": "constant", "lengths": "paper", "far_runs": "full", "intervals": "paper"},
    "discrepancy": {"priors": "paper"},
    "classifier": {"name": "clipped_gp", "lengths": "paper", "warp": False},
    # The paper's resampling weights. Its Algorithm 2, the coupling "paper", has a target that depends on its tuning.
    "sampler": {"coupling": "marginal"},
}
PAPER_TRANSFORM: Literal["none"] = "none"


class _Top(Section):
    model: Annotated[ModelChoice, one_of("auto", "paper")]


def parse_model(given: object) -> ModelChoice:
    """The study's key `model`."""
    return validate(_Top, {"model": "auto" if given is None else given}, "").model
