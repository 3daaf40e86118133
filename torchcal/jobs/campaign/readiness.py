"""Finds what would stop a campaign at its first fit, before any run is spent."""

from torchcal.emulator.fitting import find_plugin
from torchcal.likelihoods.noise import NoiseModel
from torchcal.registry import ACQUISITIONS, CLASSIFIERS
from torchcal.study import Study


def require_plugins(study: Study) -> None:
    """Refuse a study that names a plugin which cannot be loaded, or gives it options that it does not have."""
    study.require_objects("campaign.")
    CLASSIFIERS.find(study.classifier)
    if study.settings.emulator.source == "plugin":
        find_plugin(study)
    for name, entry in study.recipe.outputs.items():
        if entry.noise != "normal" or entry.noise_parameters:
            NoiseModel.of(study, name)
    if study.campaign.acquisition != "auto":
        ACQUISITIONS.find(study.campaign.acquisition)
