"""From each output's likelihood to the normal measurements, and the terms that depart from them."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchcal import host
from torchcal.calibration.measurements.errors import ErrorModel, OutputGroup, group_outputs
from torchcal.calibration.measurements.field import Field, MeasurementTable
from torchcal.calibration.measurements.linked import LinkedOutputs
from torchcal.calibration.measurements.observation import Observation
from torchcal.calibration.measurements.separate import SeparateOutputs
from torchcal.calibration.terms.densities import CellDensities, GroupLikelihood
from torchcal.calibration.terms.latent import LatentValues, with_sites
from torchcal.calibration.terms.ranges import TargetRanges
from torchcal.calibration.terms.scale_mixture import ScaleMixture
from torchcal.calibration.terms.sites import Sites
from torchcal.calibration.terms.term import Term
from torchcal.emulator.fitted import FittedEmulator
from torchcal.errors import InputError
from torchcal.likelihoods.noise import NoiseModel
from torchcal.likelihoods.peaks import find_peaks
from torchcal.priors.space import Space
from torchcal.study import Study
from torchcal.wording import listing, quote


@dataclass(frozen=True)
class Parts:
    """
    Attributes:
        table: the measurements as the normal algebra takes them.
        additive: for each output, whether a measurement is its true value plus symmetric noise.
        untransformed: the outputs whose likelihood is on the scale on which they are emulated.
    """

    table: MeasurementTable
    observation: Observation
    terms: list[Term]
    additive: Tensor
    untransformed: Tensor


def assemble(study: Study, emulator: FittedEmulator, sites: Sites | None) -> Parts:
    """For a study with resolved settings. Without `sites`, each is put at its likelihood's peak."""
    device = emulator.device
    basis = emulator.basis
    noises = _noise_models(study)
    form_of = {name: noise.form(device) for name, noise in noises.items()}
    forms = np.array(["range" if output.within else form_of.get(output.group, "normal") for output in study.outputs])
    general = forms == "general"

    table = MeasurementTable.of(study)
    groups = group_outputs(study)
    errors = ErrorModel(study, groups, np.isnan(study.field_noise).all(0) & ~general, device)
    densities = None
    if general.any():
        densities = _densities(study, [g for g in groups if general[g.members[0]]], noises, table, errors)
        sites = _checked_sites(study, densities, table, errors, sites)
        table = with_sites(table, densities.cells, sites)
    field = Field.of(study, table, device)

    observation: Observation
    if basis.truncation is not None or field.correlated is not None or errors.groups < len(study.outputs):
        invertible = bool(np.isin(forms, ("student_t", "general")).any())
        observation = LinkedOutputs(field, errors, basis, emulator.certain, invertible)
    else:
        observation = SeparateOutputs(field, errors)

    terms: list[Term] = []
    heavy = np.flatnonzero(forms == "student_t").tolist()
    if np.isin(table.output, heavy).any():
        terms.append(ScaleMixture(heavy, table, field, errors, basis))
    if densities is not None and sites is not None:
        known = emulator.certain and not errors.enabled
        terms.append(LatentValues(densities, sites, field, 0 if known else observation.normals))
    ranged = np.flatnonzero(forms == "range").tolist()
    if ranged:
        terms.append(TargetRanges(ranged, study, basis))
    additive = host.to_tensor(~general, device, np.bool_)
    return Parts(table, observation, terms, additive, host.to_tensor(ranged, device, np.int64))


def _noise_models(study: Study) -> dict[str, NoiseModel]:
    """By the study's entry, for those that do not keep the default."""
    entries = study.recipe.outputs
    present = dict.fromkeys(output.group for output in study.outputs)
    chosen = [name for name in present if entries[name].noise != "normal" or entries[name].noise_parameters]
    return {name: NoiseModel.of(study, name) for name in chosen}


def _densities(
    study: Study, groups: list[OutputGroup], noises: dict[str, NoiseModel], table: MeasurementTable, errors: ErrorModel
) -> CellDensities:
    device = errors.unit.device
    column = len(errors.quantities)
    likelihoods = []
    for group in groups:
        noise = noises[study.outputs[group.members[0]].group]
        likelihoods.append(GroupLikelihood(study, group, noise, table, column, device))
        column += len(likelihoods[-1].quantities)
    cells = torch.cat([likelihood.cell for likelihood in likelihoods]).unique()
    return CellDensities(likelihoods, cells, len(np.unique(table.cell)))


def _checked_sites(
    study: Study, densities: CellDensities, table: MeasurementTable, errors: ErrorModel, stored: Sites | None
) -> Sites:
    """The stored sites, or else first ones. A measurement that no true value could give is refused."""
    device = errors.unit.device
    space = Space([*errors.quantities, *(q for group in densities.groups for q in group.quantities)], device)
    central = space.values(errors.unit.new_zeros(1, space.size))
    peak, width = find_peaks(lambda values: densities(values, central), _candidates(study, densities, table))
    everywhere = peak.new_zeros(1, densities.total).index_copy(1, densities.cells, peak[None])
    for group in densities.groups:
        if not group.log_density(everywhere, central).isfinite().all():
            raise _impossible(study, table, group, everywhere, central)
    probe = densities(torch.stack([peak, peak + width]), central)
    if stored is not None and not torch.allclose(probe, stored.probe, rtol=1e-3, atol=1e-3):
        keys = dict.fromkeys(quote(group.noise.key) for group in densities.groups)
        raise InputError(
            f"objects: {listing(keys)} gives other densities than the likelihood that the result was made with.\n"
            "Pass the object as it was then."
        )
    return stored or Sites(peak, width.square(), probe)


def _candidates(study: Study, densities: CellDensities, table: MeasurementTable) -> Tensor:
    """Scaled true values to look for the peaks from: the measured mean, the outputs' range, and every magnitude."""
    cells = host.to_numpy(densities.cells)
    outputs = table.output[np.unique(table.cell, return_index=True)[1]][cells]
    centres, scales = np.array([(output.centre, output.scale) for output in study.outputs])[outputs].T
    measured = (np.bincount(table.cell, table.value) / np.bincount(table.cell))[cells]
    in_range = np.linspace(-4, 4, 17)[:, None] * np.ones(len(cells))
    magnitudes = np.logspace(-12, 12, 49)
    native = np.concatenate([magnitudes, -magnitudes])[:, None]
    return host.to_tensor(np.vstack([measured, in_range, (native - centres) / scales]), densities.cells.device)


def _impossible(
    study: Study, table: MeasurementTable, group: GroupLikelihood, true_values: Tensor, errors: Tensor
) -> InputError:
    first = int((~group.log_density(true_values, errors)[0].isfinite()).nonzero()[0])
    row = table.row[group.measurements[first]]
    output = table.output[group.measurements[first]]
    where = f"{study.field_name}, row {study.field_row(row, output)}: " if study.field_name else ""
    return InputError(
        f"{where}{quote(study.outputs[output].name)} = {study.field_y[row, output]:g} has no finite density under "
        f"{group.noise.key}, whatever its true value.\nCorrect the measurement, or choose a likelihood that allows it."
    )
