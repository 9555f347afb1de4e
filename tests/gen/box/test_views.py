"""Tests the fit of OpenColorIO's built-in views after a live grade."""

import numpy as np
import pytest

import lutloom
from lutloom.gen.box import fit as fitting
from lutloom.gen.box.cache import FIT_CACHE
from lutloom.gen.box.chain import fit_chain
from lutloom.gen.box.contents import TableUpload, list_uploads
from lutloom.gen.box.error_search import find_worst_error
from lutloom.gen.box.reduced_head import iter_reduced_heads
from lutloom.gen.box.shape import BoxShape
from lutloom.gen.box.suggestions import suggest_fixed_look
from support.accuracy import measure_max_error

ACES1 = "ocio://studio-config-v2.2.0_aces-v1.3_ocio-v2.4#"
CAMERA = lutloom.load(f"{ACES1}ARRI LogC4 -> ACEScct")
VIEW = lutloom.load(f"{ACES1}ACEScct -> sRGB - Display -> ACES 1.0 - SDR Video")
SHAPE = BoxShape.parse("curve,matrix,curve,matrix,curve,cube9,curve")
GRADES = [(1, 0, 1, 1.1), (2, -0.1, 1.5, 2), (0.8, 0.1, 0.3, 0)]


def make_look(values, style="FwdNoClamp"):
    return CAMERA + lutloom.ProcessList([lutloom.CDL(*values, style)]) + VIEW


@pytest.fixture
def baked_looks(monkeypatch):
    """The looks for which a cube is searched, from an empty memory cache."""
    looks, choose_fit = [], fitting._choose_fit

    def record_look(fitter, exact_fit):
        looks.append(fitter.look)
        return choose_fit(fitter, exact_fit)

    FIT_CACHE.clear()
    monkeypatch.setattr(fitting, "_choose_fit", record_look)
    return looks


@pytest.mark.slow
def test_one_cube_serves_every_grade_and_the_next_process(baked_looks, monkeypatch, tmp_path):
    monkeypatch.delenv("LUTLOOM_RECOMPILE")
    monkeypatch.setenv("LUTLOOM_CACHE", str(tmp_path))
    for values in GRADES:
        fit = fit_chain(make_look(values), SHAPE, 1)  # it would be rejected
        assert 1 < measure_max_error(fit.design, 5000) <= fit.error
    FIT_CACHE.clear()
    cached = fit_chain(make_look(GRADES[-1]), SHAPE, 1)
    assert len(baked_looks) == 1 and cached.error == fit.error
    assert list_uploads(cached.design.plan) == list_uploads(fit.design.plan)


@pytest.mark.slow
def test_the_stated_error_covers_the_narrow_peaks_of_clipping():
    """Few input codes put a channel just below black, where the clipping has its largest error."""
    camera = lutloom.load(f"{ACES1}Log3G10 REDWideGamutRGB -> ACEScct")
    grade = lutloom.ProcessList([lutloom.CDL(1, 0, 1, 0.89, "FwdNoClamp")])
    fit = fit_chain(camera + grade + VIEW, SHAPE, 1023)
    assert find_worst_error(SHAPE.input, fit.design.errors, speedup=4) <= fit.error


def get_cube_digests(fit):
    (cube,) = (stage for stage in fit.design.plan.stages if stage.kind == "Cube")
    return tuple(TableUpload.from_table(table).digest for table in cube.tables)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("camera", "names"),
    [
        ("ACEScc", SHAPE.names),
        ("ADX10", SHAPE.names),
        ("ARRI LogC4", "curve,matrix,curve,matrix,cube9,curve"),
    ],
    ids=["a clamp between matrices", "no slot", "too little gain"],
)
def test_a_saturation_that_no_matrix_holds_keeps_the_cube(camera, names):
    head, cubes = lutloom.load(f"{ACES1}{camera} -> ACEScct"), set()
    for values in (1.1, 0, 1, 1.2), ([0.9, 1, 1.05], 0.01, 0.9, 0.5):
        look = head + lutloom.ProcessList([lutloom.CDL(*values, "FwdNoClamp")]) + VIEW
        fit = fit_chain(look, BoxShape.parse(names), 1023)
        assert measure_max_error(fit.design, 5000) <= fit.error
        cubes.add(get_cube_digests(fit))
    assert len(cubes) == 1


@pytest.mark.parametrize("style", ["Fwd", "FwdNoClamp"])
def test_a_moved_saturation_keeps_greys_and_is_dropped_where_it_is_inaccurate(style):
    def list_reductions(saturation):
        grade = lutloom.CDL([1.1, 1, 0.9], [0, 0.02, -0.02], [0.9, 1, 1.1], saturation, style)
        head = lutloom.load(f"{ACES1}ADX10 -> ACEScct") + lutloom.ProcessList([grade])
        return [(head, reduced_head) for reduced_head, _ in iter_reduced_heads(head)]

    greys = np.linspace([0.1] * 3, [0.8] * 3)
    for saturation in 0, 1.4:
        ((head, reduced_head),) = list_reductions(saturation)
        np.testing.assert_allclose(reduced_head(greys), head(greys), atol=0.0005)
    assert not list_reductions(4)


@pytest.mark.slow
def test_an_accepted_view_is_not_baked_again_for_a_grade_over_the_bound(baked_looks):
    look = make_look(GRADES[0])
    error = fit_chain(look, SHAPE, 1023).error
    assert fit_chain(look, SHAPE, 0.9 * error, allow_refit=False).error == error
    assert len(baked_looks) == 1


@pytest.mark.slow
def test_a_baked_saturation_does_not_overflow():
    fit = fit_chain(make_look(GRADES[0]), BoxShape.parse("curve,cube5,curve"), 1023)
    assert np.isfinite(fit.design.reference([[0, 0, 1023], [1023, 0, 0]])).all()
    assert measure_max_error(fit.design, 5000) <= fit.error


def test_the_suggestion_has_the_signals_and_says_if_the_grade_must_clamp():
    video = lutloom.Video(in_signal="ycbcr709")
    (unclamped,) = suggest_fixed_look(make_look(GRADES[0]), SHAPE, video)
    (clamped,) = suggest_fixed_look(make_look(GRADES[0], "Fwd"), SHAPE)
    assert unclamped.startswith(f"lutloom box --fixed '{VIEW.origin}' --in-signal ycbcr709 ")
    assert "a grade that clamps" in unclamped and "clamps" not in clamped
