"""Compares native kernels with numpy."""

from functools import partial

import numpy as np

from lutloom.gen.ir.approximate_steps import compile_approximate_reference
from lutloom.gen.ir.formula import Formula
from lutloom.gen.ir.steps import Lattice, apply_steps
from lutloom.gen.ir.stimulus import generate_stimulus
from lutloom.gen.native.kernel import Kernel, Trace
from lutloom.hw.stages.stage import run_stages

PIXEL_COUNT = 5001  # The last tile is incomplete.
EXTREME_FLOATS = [0.0, -0.0, 1.0, -1.0, 5e-324, 1e-300, 1e300, -1e300, np.inf, -np.inf, np.nan]


def assert_native_model_is_exact(design, is_fused=False):
    span, rng = design.input.span, np.random.default_rng(0)
    random_codes = rng.integers(span.low, span.high + 1, (PIXEL_COUNT, 3))
    codes = np.vstack(
        [
            generate_stimulus(design.input, PIXEL_COUNT),
            random_codes,
            random_codes[:, [0, 0, 0]],
            rng.choice([span.low, span.low + 1, span.high - 1, span.high], (200, 3)),
            design.exceptions,
        ]
    )
    kernel = Kernel(Trace(partial(run_stages, design.plan.stages), [span] * 3), is_fused)
    np.testing.assert_array_equal(kernel(codes.T).T, design.plan.model(codes))


def assert_native_reference_matches(look, port):
    """Check each step's exact kernel for equality, and its approximate kernel for closeness."""
    rgb = port.decode(generate_stimulus(port, PIXEL_COUNT))
    extremes = np.random.default_rng(0).choice(EXTREME_FLOATS, (500, 3))
    for step in look.steps():
        if isinstance(step, Formula | Lattice):
            inputs = np.vstack([rgb, extremes])
            if isinstance(step, Lattice):
                function, inputs = step.interpolate_planes, step.input_clamp.apply(inputs)
            else:
                function = step.apply_to_planes
            with np.errstate(all="ignore"):
                expected = function(list(inputs.T.copy()))
            np.testing.assert_array_equal(Kernel(Trace(function, [None] * 3))(inputs.T), expected)
        approximation = compile_approximate_reference([step])(rgb.T).T
        rgb = apply_steps([step], rgb)
        tolerance = 2e-11 * np.abs(rgb).max(axis=1, keepdims=True) + 1e-12
        assert (np.abs(approximation - rgb) <= tolerance).all()
