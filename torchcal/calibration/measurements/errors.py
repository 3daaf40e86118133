"""What separates the simulator from the measurements: the discrepancy delta, and the normal noise epsilon."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchcal import host
from torchcal.calibration.measurements.field import Field
from torchcal.gp.correlation import Correlation, ProductCorrelation
from torchcal.gp.custom import make_correlation
from torchcal.priors.space import Quantity, choose_prior, fixed, kernel_quantities, labelled, log_uniform, uniform
from torchcal.study import Study

# The upper bounds of the paper's uniform priors on the two sds, relative to the output's sd.
NOISE_SD_BOUND = 1.0
DISCREPANCY_SD_BOUND = 2.0


@dataclass(frozen=True)
class OutputGroup:
    """Outputs that share the hyperparameters of their discrepancy and noise.

    Attributes:
        label: what its hyperparameters' names hold, as in "noise.mass.sd". None if it is the only group.
        members: the outputs' indices.
        scale: the root mean square of their scales, to which its sds are relative.
    """

    label: str | None
    members: np.ndarray
    scale: float


def group_outputs(study: Study) -> list[OutputGroup]:
    """An output is a group of its own, unless it is on a curve, or is one of a pattern's many."""
    pooled = study.settings.emulator.basis != "none"
    keys = np.array([o.group if pooled or o.position is not None else o.name for o in study.outputs], dtype=object)
    labels = list(dict.fromkeys(keys))
    scales = np.array([output.scale for output in study.outputs])
    groups = []
    for label in labels:
        members = np.flatnonzero(keys == label)
        largest = scales[members].max()
        scale = float(largest * np.sqrt(np.mean((scales[members] / largest) ** 2)))
        groups.append(OutputGroup(label if len(labels) > 1 else None, members, scale))
    return groups


class ErrorModel:
    """The covariance of the measurements about the simulator, as a function of its hyperparameters.

    The discrepancy's covariance between output a at x and output b at x' is

        sd^2 R(x, x') R_along(position a, position b) unit_a unit_b

    if they are one output or lie on one curve, and 0 otherwise. Methods take `batch x values` hyperparameters, laid out
    group by group as (discrepancy sd, its kernel's parameters, its length along the curve, noise sd). Whatever does not
    apply is held fixed, and any further columns are ignored.

    Args:
        estimated: for each output, whether it has normal noise whose sd is unknown.

    Attributes:
        group: each output's.
        unit: each output's factor from its group's scale to its own scaled units.
        owner: for each output, which discrepancy it has. A curve has one, with one mean.
        positions: `outputs x coordinates` along their curves, from 0 to 1.
        shortest: the least length that a curve's discrepancy may have.
    """

    def __init__(self, study: Study, groups: list[OutputGroup], estimated: np.ndarray, device: torch.device) -> None:
        settings = study.settings.discrepancy
        outputs = study.outputs
        self.enabled = settings.enabled is True
        self.flat_mean = self.enabled and settings.mean == "flat"
        kernel = settings.kernel if study.inputs and self.enabled else "squared_exponential"
        names = [column.name for column in study.inputs]
        widths = [column.width for column in study.inputs]
        self.correlation = make_correlation(kernel, names, widths, device, "discrepancy.kernel")

        # The coordinates of a field share one length, each as a share of its own range.
        places = [output.coordinates or (output.position or 0.0,) for output in outputs]
        width = max(map(len, places))
        family = kernel if isinstance(kernel, str) else "squared_exponential"
        self.along = ProductCorrelation(family, ["position"], [width], device)
        positions = np.array([place + (0.0,) * (width - len(place)) for place in places])
        on_curve = np.array([output.position is not None for output in outputs])

        self.quantities: list[Quantity] = []
        group_of = np.zeros(len(outputs), int)
        unit = np.ones(len(outputs))
        for index, group in enumerate(groups):
            members = group.members
            group_of[members] = index
            unit[members] = group.scale / np.array([outputs[j].scale for j in members])
            curve = bool(on_curve[members].all())
            if curve:
                span = np.ptp(positions[members], axis=0)
                positions[members] = (positions[members] - positions[members].min(0)) / np.where(span > 0, span, 1.0)
            self.quantities += self._quantities(study, group, curve, bool(estimated[members].any()))

        self.groups = len(groups)
        self.curves = self.enabled and bool(on_curve.any())
        self.group = host.to_tensor(group_of, device, np.int64)
        self.unit = host.to_tensor(unit, device)
        self.positions = host.to_tensor(positions, device)
        lengths = [q.prior for q in self.quantities if q.name.endswith(".length.position") and q.prior]
        self.shortest = min((prior.low for prior in lengths), default=1.0)
        owner = np.unique(np.where(on_curve, -1 - group_of, np.arange(len(outputs))), return_inverse=True)[1]
        self.owner = host.to_tensor(owner, device, np.int64)

    def _quantities(self, study: Study, group: OutputGroup, curve: bool, estimated: bool) -> list[Quantity]:
        """One group's hyperparameters. An output with a target range has neither kind of error."""
        given = study.hyperparameters
        measured = study.outputs[group.members[0]].within is None
        sd = choose_prior(given, "discrepancy.sd", uniform(0.0, DISCREPANCY_SD_BOUND))
        quantities = [
            Quantity("discrepancy.sd", sd, factor=group.scale),
            *kernel_quantities(self.correlation.names, self.correlation.priors, given, "discrepancy."),
            self._length_along(study) if curve else Quantity("discrepancy.(no curve)", fixed(1.0)),
        ]
        if not (self.enabled and measured):
            quantities = [Quantity(q.name, fixed(0.0 if q.name == "discrepancy.sd" else 1.0)) for q in quantities]
        noise = choose_prior(given, "noise.sd", uniform(0.0, NOISE_SD_BOUND)) if measured and estimated else fixed(1.0)
        quantities.append(Quantity("noise.sd", noise, factor=group.scale))
        return [Quantity(labelled(q.name, group.label), q.prior, factor=q.factor) for q in quantities]

    @staticmethod
    def _length_along(study: Study) -> Quantity:
        """The paper's prior has four fifths of its mass on lengths beyond the curve's, and leaves any bend to theta."""
        default = uniform(0.1, 5.0) if study.settings.discrepancy.priors == "paper" else log_uniform(0.1, 3.0)
        name = "discrepancy.length.position"
        return Quantity(name, choose_prior(study.hyperparameters, name, default))

    def by_group(self, values: Tensor) -> Tensor:
        """`batch x values` as `batch x groups x each group's values`."""
        return values[:, : len(self.quantities)].unflatten(1, (self.groups, -1))

    def noise_sd(self, values: Tensor) -> Tensor:
        """`batch x outputs`, meaningful only where the noise is estimated."""
        return self.by_group(values)[:, self.group, -1] * self.unit

    def noise_variance(self, values: Tensor, field: Field) -> Tensor:
        """Of the cells' means, `batch x cells`, without any noise that is correlated."""
        return field.known_variance + field.inverse_count * self.noise_sd(values)[:, field.output].square()

    def across_x(self, values: Tensor, a: Tensor, b: Tensor | None = None) -> Tensor:
        """Each group's sd^2 R(a, b), `batch x groups x len(a) x len(b)`. Without `b` it is that of `a` with itself."""
        by_group = self.by_group(values).flatten(0, 1)
        parameters = by_group[:, 1:-2]
        if b is None:
            correlation = self.correlation.differentiable(a, parameters)
        else:
            correlation = self.correlation(a, b, parameters)
        return (by_group[:, :1, None].square() * correlation).unflatten(0, (len(values), self.groups))

    def across_outputs(self, values: Tensor, a: Tensor, b: Tensor | None = None) -> Tensor:
        """The `batch x len(a) x len(b)` factor by which `across_x` links two lists of outputs, or `a` with itself."""
        other = a if b is None else b
        links = torch.outer(self.unit[a], self.unit[other]) * (self.owner[a, None] == self.owner[other])
        if not self.curves:
            return links.expand(len(values), -1, -1)
        lengths = self.by_group(values)[..., -2].reshape(-1, 1)
        if b is None:
            along = self.along.differentiable(self.positions[a], lengths)
        else:
            along = self.along(self.positions[a], self.positions[b], lengths)
        along = along.unflatten(0, (len(values), self.groups))
        return links * along[:, self.group[a], torch.arange(len(a), device=values.device)]

    def discrepancy(self, values: Tensor, x: Tensor, setting: Tensor, output: Tensor) -> Tensor:
        """Its `batch x n x n` covariance at n pairs of one of the settings `x` and an output."""
        in_x = self.across_x(values, x)[:, self.group[output], setting].index_select(2, setting)
        if len(output) < len(self.group):
            return in_x * self.across_outputs(values, output)
        links = self.across_outputs(values, torch.arange(len(self.group), device=x.device))
        return in_x * links.index_select(1, output).index_select(2, output)

    def kernel(self, values: Tensor) -> tuple[Correlation, Tensor, Tensor] | None:
        """The discrepancy's kernel, with each group's parameters and variance at one row of values. None if it is off.

        It is over the inputs. A study with none has it over the positions along its curves instead.
        """
        if not self.enabled:
            return None
        by_group = self.by_group(values)[0]
        if self.curves and not self.correlation.names:
            return self.along, by_group[:, -2:-1], by_group[:, 0].square()
        return self.correlation, by_group[:, 1:-2], by_group[:, 0].square()

    def trend(self, outputs: Tensor, measured: Tensor) -> Tensor | None:
        """The `len(outputs) x means` design matrix of the flat means that bear on the outputs `measured`."""
        if not self.flat_mean:
            return None
        return self.unit[outputs, None] * (self.owner[outputs, None] == self.owner[measured].unique())

    def covariance(self, values: Tensor, field: Field, cells: Tensor | slice) -> Tensor:
        """The `batch x cells x cells` covariance of some cells' means about the simulator."""
        total = torch.diag_embed(self.noise_variance(values, field)[:, cells])
        if field.correlated is not None:
            total = total + field.correlated[cells][:, cells]
        if self.enabled:
            total = total + self.discrepancy(values, field.x, field.setting[cells], field.output[cells])
        return total

    def replicates(self, values: Tensor, field: Field) -> Tensor:
        """The log likelihood of the replicates' scatter about their means."""
        sd = self.noise_sd(values)
        return field.log_factor - (field.spare * sd.log() + 0.5 * field.squares / sd.square()).sum(-1)
