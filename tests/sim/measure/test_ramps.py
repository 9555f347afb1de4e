import numpy as np
import pytest

import lutloom
from lutloom import CDL, Matrix, ProcessList, Video
from lutloom.gen.compiler.grey_ramp import build_grey_ramp
from lutloom.gen.formulas.displays import DISPLAYS
from lutloom.sim.measure.ramps import GreyRampMetrics, RampSteps, build_ramps


def compile_with_ideal_greys(nodes, **options):
    """Return the design for `nodes`, and the correctly rounded reference on its grey ramp."""
    design = lutloom.compile(ProcessList(nodes), **options)
    return design, design.output.encode_finite(design.reference(build_grey_ramp(design.request)))


def get_grey_counts(design, outputs):
    greys = GreyRampMetrics.from_outputs(design, outputs)
    return greys.neutral_count, greys.tinted_count, greys.max_tint, greys.backward_step_count


@pytest.mark.parametrize("signal", ["rgb", "rgb-legal", "ycbcr709"])
def test_injected_tints_and_backward_steps_are_counted(signal):
    design, outputs = compile_with_ideal_greys(
        [], in_bits=8, video=Video(in_signal=signal, out_signal=signal)
    )
    assert get_grey_counts(design, outputs) == (256, 0, 0, 0)
    outputs[50, 2] += 1
    outputs[90, 1] -= 2
    outputs[200] = outputs[198]
    assert get_grey_counts(design, outputs) == (256, 2, 2, 1)
    assert GreyRampMetrics.from_outputs(design, outputs).added_tints[50] == pytest.approx([0, 1])


def test_tints_and_decreases_of_the_reference_are_not_counted():
    # Black and white.
    assert get_grey_counts(*compile_with_ideal_greys([CDL(slope=(1.1, 1, 1))], in_bits=8)) == (
        2,
        0,
        0,
        0,
    )
    assert get_grey_counts(
        *compile_with_ideal_greys([Matrix(-np.eye(3), np.ones(3))], in_bits=8)
    ) == (256, 0, 0, 0)


def test_half_floats_are_monotone_through_zero():
    design, outputs = compile_with_ideal_greys([], in_format="half", out_format="half")
    assert get_grey_counts(design, outputs) == (len(outputs), 0, 0, 0)
    outputs[100, 0] += 3  # a negative number, so this lowers it
    assert get_grey_counts(design, outputs)[1:] == (1, 3, 1)


def test_a_grey_step_of_pq_is_720_times_that_of_the_signal():
    design, _ = compile_with_ideal_greys([], in_bits=8)
    codes = build_ramps(design.request)["grey"]
    rgb = codes / 255
    rgb[130:] -= 0.5 / 255
    rgb[100:] += 0.5 / 255
    steps = RampSteps.from_ramp(DISPLAYS["pq"], 3, codes, rgb)
    assert (steps.max_delta_e, steps.max_step_codes) == (pytest.approx(720 * 1.5 / 255), [100] * 3)
    assert steps.visible_nits == (steps.max_step_nits, steps.max_step_nits)
    assert (steps.max_step_nits, steps.max_delta_e) in steps.profile
