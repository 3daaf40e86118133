"""What separates the simulator from the measurements: the discrepancy and the noise."""

import numpy as np
import torch
from torch import Tensor

from torchcal import host
from torchcal.calibration.measurements.field import Field
from torchcal.gp.correlation import ProductCorrelation
from torchcal.gp.custom import make_correlation
from torchcal.priors.space import Quantity, choose_prior, fixed, kernel_quantities, labelled, uniform
from torchcal.study import Prior, Study

NOISE_CEILING, DISCREPANCY_CEILING = 1.0, 2.0  # of the paper's uniform priors on the two sds
# The paper's prior has four fifths of its mass on lengths beyond the curve's own, and so leaves any bend to theta.
_CURVE_LENGTH = Prior(kind="log_uniform", low=0.1, high=3.0)


def has_discrepancy(study: Study) -> bool:
    """With one setting of x and no curve, its flat mean would absorb the measurements, so "auto" is then off."""
    enabled = study.settings.discrepancy.enabled
    measured = [output for output in study.outputs if output.within is None]
    varied = any(output.position is not None for output in measured) or len(np.unique(study.field_x, axis=0)) > 1
    return (varied if enabled == "auto" else enabled) and (bool(measured) or not study.outputs)


class ErrorModel:
    """Outputs in one group share hyperparameters. Values are laid out group by group, as

        (discrepancy sd, its kernel's parameters, its length along the curve, noise sd)

    with whatever does not apply held fixed. An output is a group of its own unless it is part of a curve, or
    `pooled` and matched by the same pattern as others. An output with a target range has neither kind of error.

    The logarithms of the weights of any heavy-tailed measurements follow the groups' values.
    """

    def __init__(self, study: Study, pooled: bool, device: torch.device) -> None:
        settings, outputs = study.settings.discrepancy, study.outputs
        self.enabled, self.flat_mean = settings.enabled is True, settings.enabled is True and settings.mean == "flat"
        kernel = settings.kernel if study.inputs and self.enabled else "squared_exponential"
        columns, widths = [c.name for c in study.inputs], [c.width for c in study.inputs]
        self.correlation = make_correlation(kernel, columns, widths, device, "discrepancy.kernel")
        # The coordinates of a field share one length, each as a share of its own range.
        places = [o.coordinates or (o.position or 0.0,) for o in outputs]
        width = max(map(len, places))
        self.along = ProductCorrelation(
            kernel if isinstance(kernel, str) else "squared_exponential", ["position"], [width], device
        )

        keys = [o.group if pooled or o.position is not None else o.name for o in outputs]
        labels = list(dict.fromkeys(keys))
        group, scales = np.array([labels.index(key) for key in keys]), np.array([o.scale for o in outputs])
        positions = np.array([place + (0.0,) * (width - len(place)) for place in places])
        on_curve, estimated = np.array([o.position is not None for o in outputs]), np.isnan(study.field_noise).all(0)
        self.quantities: list[Quantity] = []
        unit = np.ones(len(outputs))
        for g, label in enumerate(labels):
            members = group == g
            scale = float(scales[members].max() * np.sqrt(np.mean((scales[members] / scales[members].max()) ** 2)))
            unit[members] = scale / scales[members]
            curve = bool(on_curve[members].all())
            if curve:
                span = np.ptp(positions[members], axis=0)
                positions[members] = (positions[members] - positions[members].min(0)) / np.where(span > 0, span, 1.0)
            measured = outputs[int(members.argmax())].within is None
            own = self._group(study, measured, curve, measured and bool(estimated[members].any()), scale)
            self.quantities += [
                Quantity(labelled(q.name, label if len(labels) > 1 else None), q.prior, factor=q.factor) for q in own
            ]

        self.groups, self.curves = len(labels), self.enabled and bool(on_curve.any())
        self.group, self.unit = host.to_tensor(group, device, np.int64), host.to_tensor(unit, device)
        self.positions = host.to_tensor(positions, device)
        lengths = [q.prior for q in self.quantities if q.name.endswith(".length.position") and q.prior]
        self.shortest = min((prior.low for prior in lengths), default=1.0)  # that a curve's discrepancy may have
        self.heavy_tails = host.to_tensor([o.heavy_tails for o in outputs], device, np.bool_)
        # A curve has one discrepancy, with one mean. Any other output has its own.
        owner = np.unique(np.where(on_curve, -1 - group, np.arange(len(outputs))), return_inverse=True)[1]
        self.owner = host.to_tensor(owner, device, np.int64)

    def _group(self, study: Study, measured: bool, curve: bool, estimated: bool, scale: float) -> list[Quantity]:
        given = study.hyperparameters
        along = uniform(0.1, 5.0) if study.settings.discrepancy.priors == "paper" else _CURVE_LENGTH
        names, declared = self.correlation.names, self.correlation.priors
        discrepancy = [
            Quantity(
                "discrepancy.sd", choose_prior(given, "discrepancy.sd", uniform(0.0, DISCREPANCY_CEILING)), factor=scale
            ),
            *kernel_quantities(names, declared, given, "discrepancy."),
            Quantity("discrepancy.length.position", choose_prior(given, "discrepancy.length.position", along)),
        ]
        if not curve:
            discrepancy[-1] = Quantity("discrepancy.(no curve)", fixed(1.0))
        if not (self.enabled and measured):
            discrepancy = [Quantity(q.name, fixed(float(i > 0))) for i, q in enumerate(discrepancy)]
        noise = choose_prior(given, "noise.sd", uniform(0.0, NOISE_CEILING)) if estimated else fixed(1.0)
        return [*discrepancy, Quantity("noise.sd", noise, factor=scale)]

    def by_group(self, values: Tensor) -> Tensor:
        """`batch x values` as `batch x groups x each group's values`."""
        return values[:, : len(self.quantities)].unflatten(1, (self.groups, -1))

    def weighted(self, values: Tensor, field: Field) -> Field:
        """The field under each row's weights."""
        return field.weighted(values[:, len(self.quantities) :])

    def noise_sd(self, values: Tensor) -> Tensor:
        """`batch x outputs`; meaningful only where the noise is estimated."""
        return self.by_group(values)[:, self.group, -1] * self.unit

    def noise_variance(self, values: Tensor, field: Field) -> Tensor:
        """Of the cells' means, `batch x cells`, without any that is correlated."""
        field = self.weighted(values, field)
        return field.known_variance + field.inverse_count * self.noise_sd(values)[:, field.output].square()

    def across_x(self, values: Tensor, a: Tensor, b: Tensor | None = None) -> Tensor:
        """Each group's `batch x groups x len(a) x len(b)` discrepancy covariance; open to autograd without `b`."""
        own = self.by_group(values).flatten(0, 1)
        parameters = own[:, 1:-2]
        correlation = (
            self.correlation.differentiable(a, parameters) if b is None else self.correlation(a, b, parameters)
        )
        return (own[:, :1, None].square() * correlation).unflatten(0, (len(values), self.groups))

    def across_outputs(self, values: Tensor, a: Tensor, b: Tensor | None = None) -> Tensor:
        """The `batch x len(a) x len(b)` factor by which `across_x` links outputs; open to autograd without `b`."""
        other = a if b is None else b
        links = torch.outer(self.unit[a], self.unit[other]) * (self.owner[a, None] == self.owner[other])
        if not self.curves:
            return links.expand(len(values), -1, -1)
        lengths, places = self.by_group(values)[..., -2].reshape(-1, 1), self.positions[a]
        along = (
            self.along.differentiable(places, lengths) if b is None else self.along(places, self.positions[b], lengths)
        )
        along = along.unflatten(0, (len(values), self.groups))
        return links * along[:, self.group[a], torch.arange(len(a), device=values.device)]

    def discrepancy(self, values: Tensor, x: Tensor, setting: Tensor, output: Tensor) -> Tensor:
        """Its `batch x n x n` covariance at n pairs of one of the settings `x` and an output."""
        in_x = self.across_x(values, x)[:, self.group[output], setting].index_select(2, setting)
        if len(output) < len(self.group):
            return in_x * self.across_outputs(values, output)
        links = self.across_outputs(values, torch.arange(len(self.group), device=x.device))
        return in_x * links.index_select(1, output).index_select(2, output)

    def trend(self, outputs: Tensor, measured: Tensor) -> Tensor | None:
        """The `len(outputs) x means` design of the flat means that bear on the outputs `measured`."""
        if not self.flat_mean:
            return None
        return self.unit[outputs, None] * (self.owner[outputs, None] == self.owner[measured].unique())

    def covariance(self, values: Tensor, field: Field, cells: Tensor | slice) -> Tensor:
        """The `batch x cells x cells` covariance of the measurements about the simulator."""
        total = torch.diag_embed(self.noise_variance(values, field)[:, cells])
        if field.correlated is not None:
            total = total + field.correlated[cells][:, cells]
        if self.enabled:
            total = total + self.discrepancy(values, field.x, field.setting[cells], field.output[cells])
        return total

    def replicates(self, values: Tensor, field: Field) -> Tensor:
        """The log likelihood of the replicates' scatter about their means."""
        sd, field = self.noise_sd(values), self.weighted(values, field)
        return field.log_factor - (field.spare * sd.log() + 0.5 * field.squares / sd.square()).sum(-1)
