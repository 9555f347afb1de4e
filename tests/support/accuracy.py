"""Measures a design's model against its reference."""

from lutloom.gen.ir.pixel_error import MaxErrorTracker
from lutloom.gen.ir.stimulus import run_error_search


def measure_max_error(design, pixel_count=40_000):
    """Return the largest error of `design` that a search of `pixel_count` pixels finds."""
    tracker = MaxErrorTracker()

    def measure_batch(codes):
        return tracker.track_pixels(codes, design.errors(codes))

    assert sum(run_error_search(design.input, measure_batch, pixel_count)) == pixel_count
    return tracker.max_error


def assert_within_budget(design, pixel_count=40_000):
    """Assert that the sampled error is within the error budget, and the budget within the bound."""
    assert measure_max_error(design, pixel_count) <= design.error_budget <= design.bound, design
