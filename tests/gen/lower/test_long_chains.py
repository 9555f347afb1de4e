from dataclasses import replace

import numpy as np

import lutloom
from lutloom import LUT1D, Exponent, ProcessList
from lutloom.gen.ir.steps import Function
from lutloom.gen.lower.transfer import TransferFunction


def count_evaluations(function_count):
    """Return how many function calls the breakpoints of a chain of tables take."""
    x, calls = np.linspace(0, 1, 9), []
    table = Function.from_points(x, x**1.001)
    counted = replace(table, evaluate=lambda v: calls.append(None) or table.evaluate(v))
    assert len(TransferFunction((counted,) * function_count, 0.0, 1.0).breakpoints) > len(x)
    return len(calls)


def test_the_work_on_breakpoints_grows_linearly():
    assert count_evaluations(1000) <= 10 * count_evaluations(100)


def test_a_spike_whose_knots_are_not_traced_is_still_within_the_bound():
    x = np.linspace(0, 1, 300)[:, None]
    spike = lutloom.Spline([([0, 0.4, 0.4002, 0.4004, 1], [0, 0.4, 0.45, 0.4004, 1])])
    look = ProcessList([*(LUT1D(x**1.002) for _ in range(30)), spike, Exponent(1.1)])
    design = lutloom.compile(look, in_bits=14)
    codes = np.arange(1 << 14)[:, None].repeat(3, axis=1)
    assert np.abs(design.errors(codes)).max() <= design.error_budget <= 1
