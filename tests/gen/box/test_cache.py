"""Tests the eviction policy of the box fitter's cache."""

from lutloom.gen.box.cache import FitCache


def create_cached_function(cache, weight):
    """Return a cached function, and the list of the arguments for which it was evaluated."""
    misses = []

    @cache.memoise(weight)
    def negate_value(value):
        misses.append(value)
        return -value

    return negate_value, misses


def test_the_least_recently_used_entry_is_evicted():
    negate_value, misses = create_cached_function(FitCache(4), weight=2)
    assert [negate_value(value) for value in (1, 2, 1, 3, 1, 2)] == [-1, -2, -1, -3, -1, -2]
    assert misses == [1, 2, 3, 2]


def test_many_small_entries_do_not_evict_another_functions_entry():
    cache = FitCache(16)
    fit_cube, cube_misses = create_cached_function(cache, weight=4)
    fit_curve, curve_misses = create_cached_function(cache, weight=1)
    fit_cube(0)
    for value in [*range(100), 88, 87]:  # 12 curves fit beside the cube
        fit_curve(value)
    fit_cube(0)
    assert cube_misses == [0] and curve_misses == [*range(100), 87]
    cache.clear()
    fit_cube(0)
    assert cube_misses == [0, 0]
