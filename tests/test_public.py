"""Checks that the released interface is unchanged, and that nothing becomes public by accident."""

import pytest

from support import surface


@pytest.fixture(scope="module")
def offered():
    return surface.collect_current_lines()


@pytest.mark.slow
def test_nothing_released_is_removed_or_changed(offered):
    removed = "\n".join(sorted(surface.read_released_lines() - offered))
    assert not removed, f"Users' programs rely on these lines of tests/public.txt:\n{removed}"


def test_everything_new_is_listed(offered):
    new = "\n".join(sorted(offered - surface.read_released_lines()))
    assert not new, (
        "If these are to stay public for ever, add the lines to tests/public.txt, in sorted order "
        f"(`python tests/support/surface.py` does it). Otherwise make them private:\n{new}"
    )
