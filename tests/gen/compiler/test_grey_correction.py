"""Checks that greys stay neutral and monotonic, without using the compiler's own analysis."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import lutloom
from lutloom.base.errors import LutloomWarning
from lutloom.gen.compiler.assemble import replace_stages
from lutloom.gen.compiler.grey_correction import add_grey_correction
from lutloom.gen.ir.nodes import LUT3D, Exponent, Matrix, Range
from lutloom.gen.ir.nodes.tables import create_identity_lattice
from lutloom.gen.ir.stimulus import generate_stimulus
from lutloom.hw.datapath.fabric import Resources
from lutloom.hw.stages.greys import GreyCorrectionStage
from lutloom.sim.measure.sweep import get_overridable_widths

WIDE = Matrix([[1.62, -0.54, -0.08], [-0.07, 1.33, -0.26], [-0.02, -0.23, 1.25]])
POINTS = create_identity_lattice(17)
# This table keeps greys neutral, and has a toe and a shoulder where a core can be non-monotonic.
SHOW_TABLE = np.tanh(3 * (0.7 * POINTS + 0.3 * POINTS[..., ::-1] * POINTS[..., [1, 2, 0]]) ** 1.5)
COMPRESSED = {"compress_cubes": True}
YCBCR = {"in_signal": "ycbcr709", "out_signal": "ycbcr2020"}
CASES = {
    "wide": ([Exponent(2.2), WIDE, Range(0, 1, 0, 0.1)], {"in_bits": 16}),
    "half": ([WIDE, Range(0, 1, 0.1, 0.9)], {"in_format": "half", "out_format": "half"}),
    "cube": ([LUT3D(SHOW_TABLE)], COMPRESSED | {"pixels_per_clock": 2}),
    "split-toned": (
        [LUT3D(SHOW_TABLE ** [0.9, 1, 1.1] * 0.9 + 0.0355)],
        COMPRESSED | {"in_bits": 12},
    ),
    "loose": ([LUT3D(SHOW_TABLE * [0.9, 0.8, 0.7])], COMPRESSED | {"max_error": 3}),
    "ycbcr": ([LUT3D(SHOW_TABLE)], COMPRESSED | {"video": lutloom.Video(**YCBCR), "max_error": 2}),
    "legal": ([LUT3D(SHOW_TABLE)], COMPRESSED | {"video": lutloom.Video(out_signal="rgb-legal")}),
}


@cache
def compile_case(name):
    """Return the design of the case `name`, and the same design without its grey correction."""
    nodes, options = CASES[name]
    design = lutloom.compile(lutloom.ProcessList(nodes), **options)
    assert isinstance(design.plan.stages[-1], GreyCorrectionStage)
    return design, replace_stages(design, design.stages[:-1])


def make_grey_ramp(design):
    ranks = design.input.rank_span
    codes = design.input.encode_ranks(np.arange(ranks.low, ranks.high + 1))[:, None].repeat(3, 1)
    if not design.request.signals[0].is_rgb:
        codes[:, 1:] = 512
    return codes


def count_defects(design):
    """Return the number of tinted greys and of reversals in the grey ramp of `design`."""
    codes = make_grey_ramp(design)
    expected, actual = design.reference(codes), design.output.decode(design.model(codes))
    if design.request.signals[1].is_rgb:
        tinted = (np.ptp(expected, axis=1) < 5e-5) & (np.ptp(actual, axis=1) > 0)
    else:
        tinted = (actual[:, 1:] != 512 / 1023).any(axis=1)
        expected, actual = expected[:, 0], actual[:, 0]
    reversals = (np.diff(expected, axis=0) >= 0) & (np.diff(actual, axis=0) < 0)
    return np.count_nonzero(tinted) + np.count_nonzero(reversals)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_greys_are_neutral_and_monotonic_and_nothing_else_changes(name):
    design, uncorrected = compile_case(name)
    assert count_defects(uncorrected) and not count_defects(design)
    assert (
        np.abs(design.errors(make_grey_ramp(design))).max() <= design.error_budget <= design.bound
    )
    assert design.error_basis == "proved"
    codes = generate_stimulus(design.input, 5000)
    codes = codes[codes[:, 1] != codes[:, 2]]
    np.testing.assert_array_equal(design.model(codes), uncorrected.model(codes))
    assert design.resources.brams == uncorrected.resources.brams


def test_a_core_that_keeps_its_greys_gets_no_stage():
    design = lutloom.compile(lutloom.ProcessList([LUT3D(SHOW_TABLE)]))
    assert not count_defects(design) and not any(
        isinstance(x, GreyCorrectionStage) for x in design.plan.stages
    )


@pytest.mark.parametrize("bound", [3, 4, 8])
def test_the_correction_does_not_make_a_loose_bound_cost_more_than_the_default(bound):
    look = lutloom.ProcessList([lutloom.CDL((1.03, 1, 0.95), (-0.01, -0.01, 0), (1, 1, 1.02), 1.1)])
    default, loose = (lutloom.compile(look, max_error=x) for x in (1, bound))
    compute_area_cost = default.plan.fabric.compute_area_cost
    assert compute_area_cost(loose.resources) <= compute_area_cost(default.resources)
    assert (loose.bound, count_defects(loose)) == (bound, 0)


def test_a_sweep_is_offered_the_same_widths():
    design, uncorrected = compile_case("cube")
    assert get_overridable_widths(design) == get_overridable_widths(uncorrected)


def test_a_full_device_gets_the_core_without_the_stage_and_a_warning():
    _, uncorrected = compile_case("cube")
    fabric = replace(uncorrected.plan.fabric, capacity=uncorrected.resources + Resources(luts=1))
    full = replace(uncorrected, plan=replace(uncorrected.plan, fabric=fabric))
    with pytest.warns(LutloomWarning, match="grey ramp is tinted or steps back at"):
        assert add_grey_correction(full) is full
