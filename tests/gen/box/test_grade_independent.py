"""Checks that an approximation does not depend on the grade before it."""

import numpy as np
import pytest

import lutloom
from lutloom.gen.box import fit as fitting
from lutloom.gen.box.chain import fit_chain
from lutloom.gen.box.contents import TableUpload
from lutloom.gen.box.shape import BoxShape
from lutloom.gen.box.suggestions import suggest_fixed_command
from lutloom.gen.formulas.surround import Surround
from lutloom.gen.ir.nodes.tables import create_identity_lattice
from support.accuracy import measure_max_error

SHAPE = BoxShape.parse("curve,matrix,curve,matrix,curve,cube9,curve")
CAMERA = lutloom.load("builtin:logc-rec709")
LARGE_CUBE = lutloom.LUT3D(CAMERA(create_identity_lattice(17)))
MIX = lutloom.Matrix(np.eye(3) * 0.85 + 0.05)
GRADES = [(1, 0, 1, 1), (0.3, 0, 1, 0.2), (1.2, -0.05, 0.8, 1.5), ([2, 1, 0.5], 0.1, 1.3, 1)]


def make_chain(*nodes, origin=""):
    return lutloom.ProcessList(nodes, origin=origin)


@pytest.mark.slow
@pytest.mark.parametrize(
    "tail",
    [
        [LARGE_CUBE],
        [Surround(0.8, (0.3, 0.6, 0.1), 1e-4)],
        [lutloom.Exponent(2), MIX] * 3 + [lutloom.Exponent(0.5)],
    ],
    ids=["large cube", "formula", "too many sections"],
)
def test_no_grade_changes_the_cube_or_the_accepted_error(tail, monkeypatch):
    monkeypatch.setattr(fitting, "MEASURED_PIXELS", 30_000)
    with pytest.raises(lutloom.FitError, match="typical error") as error:
        fit_chain(make_chain(lutloom.CDL(0.9), *tail), SHAPE, 0.6).require_bound(0.6, SHAPE)
    cubes = set()
    for values in GRADES:
        fit = fit_chain(
            make_chain(lutloom.CDL(*values), *tail), SHAPE, error.value.acceptable_bound
        )
        assert (
            fit.typical_error
            < measure_max_error(fit.design, 5000)
            <= fit.error
            <= error.value.acceptable_bound
        )
        (cube,) = (stage for stage in fit.design.plan.stages if stage.kind == "Cube")
        cubes.add(tuple(TableUpload.from_table(table).digest for table in cube.tables))
        assert "1 (CDL)" not in fit.design.notes[0]
    assert len(cubes) == 1


@pytest.mark.slow
def test_the_shadows_of_linear_light_count_in_the_stated_error(monkeypatch):
    monkeypatch.setattr(fitting, "MEASURED_PIXELS", 30_000)
    light = lutloom.Exponent(4), lutloom.Range(0, 1, 0, 500, clamp=False)
    view = lutloom.Range(0, 500, 0, 1), Surround(0.8, (0.3, 0.6, 0.1), 1e-7), lutloom.Exponent(0.3)
    look = make_chain(*light, lutloom.CDL(style="FwdNoClamp"), *view)
    fit = fit_chain(look, BoxShape.parse(SHAPE.names, 8, 8), 1000)
    assert measure_max_error(fit.design, 15_000) <= fit.error


@pytest.mark.slow
@pytest.mark.parametrize("limit", [[], [lutloom.Range(0, 500, 0, 500)]], ids=["open", "level"])
def test_a_grade_in_linear_light_keeps_the_highlights_and_the_cube(limit, monkeypatch):
    monkeypatch.setattr(fitting, "MEASURED_PIXELS", 30_000)
    log = {"log_side_slope": 0.08, "log_side_offset": 0.5, "lin_side_break": 0.02}
    camera, view = (lutloom.Log(style, **log) for style in ("cameraLogToLin", "cameraLinToLog"))
    tail = *limit, view, lutloom.Range(0, 1, 0, 1), Surround(0.8, (0.3, 0.6, 0.1), 0.3)
    errors, cubes = set(), set()
    for values in (1, 0, 1, 1), (2, 0, 1, 1), ([0.5, 0.4, 0.3], 0.01, 1.1, 0.8):
        fit = fit_chain(make_chain(camera, lutloom.CDL(*values, "FwdNoClamp"), *tail), SHAPE, 1000)
        assert measure_max_error(fit.design, 5000) <= fit.error < 20
        assert "from the Surround is sampled" in fit.design.notes[0]
        (cube,) = (stage for stage in fit.design.plan.stages if stage.kind == "Cube")
        cubes.add(tuple(TableUpload.from_table(table).digest for table in cube.tables))
        errors.add(fit.error)
    assert len(cubes) == len(errors) == 1


@pytest.mark.slow
def test_clipped_pixels_do_not_lower_the_typical_error_in_legal_range():
    look, legal = (
        make_chain(lutloom.CDL(3, -0.2, 1, 1.5), LARGE_CUBE),
        lutloom.Range(0, 1, 64 / 1023, 0.919),
    )
    full, narrow = (
        fit_chain(x, SHAPE, 1000).typical_error for x in (look, look + make_chain(legal))
    )
    assert 1 < full / 2 < narrow < 2 * full


@pytest.mark.slow
def test_a_bound_that_only_this_grade_meets_is_still_met():
    dark = make_chain(lutloom.CDL(0.01), LARGE_CUBE)
    assert fit_chain(dark, SHAPE, 5).error <= 5 < fit_chain(dark, SHAPE, 1000).error


def test_the_command_fixes_all_that_follows_the_last_grade_before_the_cube():
    camera, grade = (
        make_chain(MIX, origin="camera.clf"),
        make_chain(lutloom.CDL(1.1), origin="a.cc"),
    )
    show = make_chain(LARGE_CUBE, origin="my show.cube")
    assert suggest_fixed_command([camera, show], SHAPE) == "lutloom box --fixed 'my show.cube'"
    assert suggest_fixed_command([grade, camera, show], BoxShape.parse("curve", 12)) == (
        "lutloom box --fixed camera.clf --fixed 'my show.cube' --in-bits 12"
    )
    assert suggest_fixed_command([grade, make_chain(LARGE_CUBE)], SHAPE) is None
