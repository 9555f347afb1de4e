"""Generates seeded looks that are difficult for the error analysis."""

import numpy as np

from lutloom import CDL, LUT1D, Exponent, Log, Matrix, ProcessList, Spline

from . import chains

LOG_PARAMETERS = {"log_side_slope": 0.06, "log_side_offset": 0.98, "lin_side_offset": 2**-16}


def create_ramp(rng):
    """Return evenly spaced values from 0 to 1, of a random length."""
    return np.linspace(0, 1, rng.choice([33, 200, 1024, 3000]))


def create_table_and_inverse_power(rng):
    gamma = rng.uniform(1.8, 3)
    return [LUT1D(create_ramp(rng) ** (1 / gamma)), Exponent(gamma)]


def create_table_and_inverse_log(rng):
    x = create_ramp(rng)[:, None].repeat(3, 1)
    return [
        LUT1D(ProcessList([Log("linToLog", **LOG_PARAMETERS)])(x)[:, 0]),
        Log("logToLin", **LOG_PARAMETERS),
    ]


def create_table_and_inverse_table(rng):
    gamma = rng.uniform(0.4, 2.5)
    return [LUT1D(create_ramp(rng) ** gamma), LUT1D(create_ramp(rng) ** (1 / gamma))]


def create_root_and_inverse_table(rng):
    gamma = rng.uniform(1.8, 2.6)
    return [Exponent(1 / gamma), LUT1D(create_ramp(rng) ** gamma)]


def create_table_with_spike(rng):
    x = create_ramp(rng)
    x[rng.integers(1, len(x) - 1)] += rng.uniform(-0.2, 0.2)
    return [LUT1D(x), Exponent(rng.uniform(0.7, 2))]


def create_noisy_table(rng):
    x = create_ramp(rng)
    return [LUT1D(x ** rng.uniform(0.8, 1.3) + rng.normal(0, 5e-4, len(x)))]


def create_overshooting_spline(rng):
    x = np.sort(np.r_[0, 1, rng.random(5)])
    return [Spline([(x, x ** rng.uniform(0.5, 2))], "cinespace"), Exponent(0.8)]


def create_discontinuous_log(rng):
    """Return a camera curve whose toe has a small discontinuity, as published ones often do."""
    toe = {"lin_side_break": 0.01, "linear_slope": 8, "linear_offset": 0.5015 - 1e-5 * rng.random()}
    return [Log("cameraLinToLog", **LOG_PARAMETERS, **toe)]


CURVE_FACTORIES = [
    create_table_and_inverse_power,
    create_table_and_inverse_log,
    create_table_and_inverse_table,
    create_root_and_inverse_table,
    create_table_with_spike,
    create_noisy_table,
    create_overshooting_spline,
    create_discontinuous_log,
]


def create_mixing_matrix(rng):
    mix = rng.uniform(-0.05, 0.15, (3, 3))
    return Matrix(mix + np.diag(1 - mix.sum(axis=1)))


def create_difficult_curve(seed):
    """Return the nodes of the one of `CURVE_FACTORIES` that `seed` selects."""
    return CURVE_FACTORIES[seed % len(CURVE_FACTORIES)](np.random.default_rng(seed))


def create_difficult_chain(seed):
    """Return a difficult curve, with nodes around it that make its signals wide."""
    rng = np.random.default_rng([seed, 1])
    cube = chains.create_random_cube(rng, [5])
    before = [[create_mixing_matrix(rng)], [CDL(saturation=0.8)], [cube]][rng.integers(3)]
    after = [[], [], [create_mixing_matrix(rng)], [cube]][rng.integers(4)]
    return ProcessList([*before, *create_difficult_curve(seed), *after])
