"""How a study is to be fitted: the five sections that do not describe the data."""

import math
import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, ConfigDict

from torchcal.errors import InputError
from torchcal.study.schema.missing import MissingObject
from torchcal.study.schema.paper import PAPER_SETTINGS, ModelChoice
from torchcal.study.schema.validation import Section, as_number, one_of, unknown_key, validate
from torchcal.wording import nearest

Setting = bool | int | float | str | None
Choices = dict[str, Setting]
"""What some "auto" settings became, by dotted key."""

BUILT_IN_CLASSIFIERS = ("clipped_gp", "probit_gp", "probit_regression")
MANY_COLUMNS = 8
"""From this many columns on, the classifier's defaults are no longer the paper's."""


def _device(value: Any) -> str:
    text = str(value).strip().casefold()
    if not re.fullmatch(r"auto|cpu|cuda(:\d+)?", text):
        raise ValueError('It must be "auto", "cpu", "cuda", or a numbered device such as "cuda:1"')
    return text


def names_a_file(value: Any) -> bool:
    """Whether a value of `admissibility.slice` is a path, rather than a count or a (perhaps misspelt) word."""
    if not isinstance(value, str) or not math.isnan(as_number(value)):
        return False
    return "." in value or nearest(value, ["auto", "field", "table"]) is None


def is_plugin(value: Any) -> bool:
    """Whether it could be a plugin: a name, a class or a function."""
    return callable(value) or (isinstance(value, str) and bool(value.strip()))


def _is_name_or_class(value: Any) -> bool:
    return isinstance(value, type | MissingObject) or (isinstance(value, str) and bool(value.strip()))


def _is_object(value: Any) -> bool:
    return value is None or callable(value)


Kernel = Annotated[
    Any, one_of("squared_exponential", "matern32", "matern52", other=callable, described="in Python a GPyTorch kernel")
]
Approximation = Annotated[Literal["auto", "exact", "sparse"], one_of("auto", "exact", "sparse")]
AutoCount = Annotated[Literal["auto"] | int, one_of("auto", at_least=1)]
AutoFlag = Annotated[Literal["auto"] | bool, one_of("auto", flag=True)]


class EmulatorSettings(Section):
    """Keys beyond these are a plugin's own options, and are kept in `model_extra`."""

    model_config = ConfigDict(extra="allow")

    name: Annotated[Any, one_of("auto", "gp", other=_is_name_or_class, described="a plugin's name or class")] = "auto"
    model: Annotated[Any, one_of(other=_is_object, described="in Python a function that makes a GPyTorch model")] = None
    function: Annotated[Any, one_of(other=_is_object, described="in Python a function written in torch")] = None
    kernel: Kernel = "squared_exponential"
    nugget: Annotated[
        Literal["estimate"] | float, one_of("estimate", number=lambda v: v >= 0, described="a number of at least 0")
    ] = "estimate"
    fit: Annotated[Literal["auto", "joint", "runs_only"], one_of("auto", "joint", "runs_only")] = "auto"
    basis: Annotated[
        Literal["auto", "none"] | float,
        one_of("auto", "none", number=lambda v: 0 < v <= 1, described="a share of variance above 0 and up to 1"),
    ] = "auto"
    approximation: Approximation = "auto"
    rank: AutoCount = "auto"
    mean: Annotated[Literal["auto", "constant", "linear"], one_of("auto", "constant", "linear")] = "auto"
    lengths: Annotated[Literal["auto", "paper", "scaled"], one_of("auto", "paper", "scaled")] = "auto"
    far_runs: Annotated[Literal["auto", "full", "discounted"], one_of("auto", "full", "discounted")] = "auto"
    intervals: Annotated[Literal["auto", "paper"], one_of("auto", "paper")] = "auto"

    @property
    def source(self) -> Literal["gp", "plugin", "model", "function"]:
        """Where the emulator comes from."""
        if self.function is not None:
            return "function"
        if self.model is not None:
            return "model"
        return "gp" if self.name in ("auto", "gp") else "plugin"


EMULATOR_SOURCES = ("name", "model", "function")
"""The keys of which a study sets at most one."""


class DiscrepancySettings(Section):
    enabled: AutoFlag = "auto"
    kernel: Kernel = "squared_exponential"
    mean: Annotated[Literal["flat", "zero"], one_of("flat", "zero")] = "flat"
    priors: Annotated[Literal["auto", "paper"], one_of("auto", "paper")] = "auto"


class ClassifierSettings(Section):
    """Keys beyond these are the plugin's own options, and are kept in `model_extra`."""

    model_config = ConfigDict(extra="allow")

    name: Annotated[Any, one_of("auto", *BUILT_IN_CLASSIFIERS, other=is_plugin, described="a plugin")] = "auto"
    kernel: Kernel = "matern32"
    lengths: Annotated[Literal["auto", "paper", "scaled"], one_of("auto", "paper", "scaled")] = "auto"
    warp: AutoFlag = "auto"
    depends_on_x: AutoFlag = "auto"
    basis: Annotated[
        Any, one_of("linear", "quadratic", "interactions", other=callable, described="in Python a function")
    ] = "quadratic"
    approximation: Approximation = "auto"
    rank: AutoCount = "auto"


class PluginSettings(ClassifierSettings):
    """Another's plugin may have options of these names, with a meaning of its own."""

    lengths: Any = "auto"
    warp: Any = "auto"


class AdmissibilitySettings(Section):
    p_tol: Annotated[float, one_of(number=lambda v: 0 <= v < 1, described="at least 0 and below 1")] = 0.0
    rule: Annotated[Literal["auto", "predictive", "mean"], one_of("auto", "predictive", "mean")] = "auto"
    slice: Annotated[
        Literal["auto", "field", "table"] | int,
        one_of("auto", "field", at_least=1, other=lambda v: str(v) == "table", described="a table with named inputs"),
    ] = "auto"
    bank: Annotated[Literal["auto"] | int, one_of("auto", at_least=2000)] = "auto"


class SamplerSettings(Section):
    coupling: Annotated[
        Literal["auto", "marginal", "cut", "paper", "none"], one_of("auto", "marginal", "cut", "paper", "none")
    ] = "auto"
    chains: Annotated[int, one_of(at_least=1)] = 4
    workers: AutoCount = "auto"
    draws: Annotated[Literal["auto"] | int, one_of("auto", at_least=4)] = "auto"
    warmup: Annotated[Literal["auto"] | int, one_of("auto", at_least=0)] = "auto"
    max_minutes: Annotated[float, one_of(number=lambda v: v > 0, described="a positive number")] = 60.0
    max_memory_gb: Annotated[
        Literal["auto"] | float, one_of("auto", number=lambda v: v > 0, described="a positive number")
    ] = "auto"
    seed: Annotated[int, one_of(at_least=0)] = 0
    device: Annotated[str, BeforeValidator(_device)] = "auto"


class Settings(Section):
    """Every setting, with its default. A section's `model_fields_set` holds the keys that the user gave."""

    emulator: EmulatorSettings = EmulatorSettings()
    discrepancy: DiscrepancySettings = DiscrepancySettings()
    classifier: ClassifierSettings = ClassifierSettings()
    admissibility: AdmissibilitySettings = AdmissibilitySettings()
    sampler: SamplerSettings = SamplerSettings()

    def given(self) -> dict[str, dict[str, Any]]:
        """What the user gave, by section and key."""
        return {
            name: {key: value for key, value in section if key in section.model_fields_set} for name, section in self
        }


SECTIONS = tuple(Settings.model_fields)


def _is_ours(classifier: Any) -> bool:
    return classifier in ("auto", *BUILT_IN_CLASSIFIERS)


def build_settings(sections: Mapping[str, Any], model: ModelChoice = "auto") -> Settings:
    """The validated settings, from what the user gave for each section."""
    built: dict[str, Any] = {}
    for name, values in sections.items():
        if name not in SECTIONS:
            raise unknown_key(name, list(SECTIONS))
        if values is not None and values != {}:
            foreign = name == "classifier" and isinstance(values, Mapping) and not _is_ours(values.get("name", "auto"))
            built[name] = validate(
                PluginSettings if foreign else type(Settings.model_fields[name].default), values, name
            )
    settings = Settings(**built)
    known = list(ClassifierSettings.model_fields)
    reserved = [key for key in known if key not in ("lengths", "warp")]
    for key in settings.classifier.model_extra or ():
        if _is_ours(settings.classifier.name) or nearest(key, reserved, cutoff=0.8):
            raise unknown_key(f"classifier.{key}", known)
    _check_emulator(settings.emulator)
    return _as_in_paper(settings) if model == "paper" else settings


def _check_emulator(emulator: EmulatorSettings) -> None:
    sources = [key for key in EMULATOR_SOURCES if getattr(emulator, key) not in (None, "auto")]
    if len(sources) > 1:
        raise InputError(f"emulator has both `{sources[0]}` and `{sources[1]}`.\nKeep one: each is a whole emulator.")
    for key in emulator.model_extra or ():
        if emulator.source != "plugin":
            raise unknown_key(f"emulator.{key}", list(EmulatorSettings.model_fields))


def _as_in_paper(settings: Settings) -> Settings:
    """With the paper's choice for each "auto". Those keys do not count as given, so the model can be changed back."""
    sections = dict(settings)
    for name, papers in PAPER_SETTINGS.items():
        section = sections[name]
        if name == "classifier" and not _is_ours(section.name):
            continue
        open_keys = {key: value for key, value in papers.items() if getattr(section, key) == "auto"}
        if name == "emulator" and section.source != "gp":
            open_keys = {}
        sections[name] = type(section).model_construct(section.model_fields_set, **dict(section) | open_keys)
    return Settings(**sections)
