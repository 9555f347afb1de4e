"""Provides targets for fitted stages, and measures a stage's error cost on every input."""

import numpy as np

from lutloom import Widths
from lutloom.gen.bound.sensitivity import Sensitivity
from lutloom.gen.fit.target import FixedPointFormat, StageTarget
from lutloom.gen.ir.steps import apply_steps
from lutloom.gen.lower.sections import CurveSection
from lutloom.hw.datapath.fabric import Fabric
from lutloom.hw.datapath.fixed_point import Span

UNIT_CUBE = np.tile([0.0, 1.0], (3, 1))
NARROW_FORMATS = [FixedPointFormat(Span(0, 32), 5)] * 3
BUDGET = 0.5


def make_target(section, slopes=(2000.0,), **settings):
    """Return a target for `section` with the `slopes` spread over each output's range."""
    slopes = np.array(slopes)
    sensitivities = [
        Sensitivity(np.linspace(*value_range, len(slopes) + 1), slopes)
        for value_range in section.outputs
    ]
    if (section.outputs == section.outputs[0]).all():
        sensitivities = sensitivities[:1] * 3
    return StageTarget(tuple(sensitivities), BUDGET, Fabric(), **settings)


def make_curve_section(nodes):
    return CurveSection(UNIT_CUBE, (), tuple(step for node in nodes for step in node.steps()))


def enumerate_pixels(formats):
    """Return every combination of the words of `formats`, as one array for each channel."""
    axes = (np.arange(x.span.low, x.span.high + 1) for x in formats)
    return [axis.ravel() for axis in np.meshgrid(*axes)]


def measure_stage_cost(stage, steps, ranges, inputs, outputs, sensitivities):
    """Return the maximum error cost of `stage` against `steps`, by running every input.

    For the reference, inputs are clamped to `ranges`.
    """
    words = enumerate_pixels(inputs)
    values = np.stack([x.to_values(w) for x, w in zip(inputs, words, strict=True)], axis=-1)
    exact = apply_steps(steps, values.clip(*ranges.T)).T
    rows = zip(sensitivities, exact, outputs, stage.model(words), strict=True)
    return max(
        sensitivity.compute_distance(y, output.to_values(actual)).max()
        for sensitivity, y, output, actual in rows
    )


def get_codings(formats):
    return [x.coding for x in formats]


def assert_tight_bound(fitted, steps, ranges, stage_target, min_tightness):
    """Assert that the measured cost of `fitted` is between `min_tightness` and 1 times its bound.

    The bound must also be within `BUDGET`, unless `stage_target` sets widths.
    """
    inputs, outputs = get_codings(fitted.inputs), get_codings(fitted.outputs)
    actual_cost = measure_stage_cost(
        fitted.stage, steps, ranges, inputs, outputs, stage_target.sensitivities
    )
    assert min_tightness * fitted.error < actual_cost <= fitted.error + 1e-9
    assert fitted.error <= BUDGET or stage_target.widths != Widths()
