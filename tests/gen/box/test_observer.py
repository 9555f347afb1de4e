"""Tests that the tables reported during a fit have the indices and contents of the final ones."""

import pytest

import lutloom
from lutloom.gen.box.cache import FIT_CACHE
from lutloom.gen.box.contents import list_uploads
from lutloom.gen.box.fit import fit_box
from lutloom.gen.box.observer import observe_tables
from lutloom.gen.box.shape import BoxShape


@pytest.mark.parametrize("names", ["curve,matrix,curve,cube5,curve", "curve,cube65,curve"])
def test_every_curve_table_is_reported_at_its_index(names):
    shape, reported = BoxShape.parse(names), {}
    FIT_CACHE.clear()
    with observe_tables(shape.slots, reported.update):
        fit = fit_box(lutloom.ProcessList([lutloom.CDL([0.9, 0.8, 0.7])]), shape, 1)
    uploads = list_uploads(fit.design.plan)
    assert len(reported) == sum(len(x.tables) for x in fit.design.plan.stages if x.kind == "Curve")
    assert reported == {index: uploads[index] for index in reported}
