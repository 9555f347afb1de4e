"""Tests the fitting of looks to a box's slots."""

import re
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

import lutloom
from lutloom.boards.families.devices import DEVICES
from lutloom.gen.box import fit as fitting
from lutloom.gen.box.cache import FIT_CACHE
from lutloom.gen.box.contents import build_contents, list_uploads
from lutloom.gen.box.fit import fit_box
from lutloom.gen.box.shape import DEFAULT_SHAPES, BoxShape
from lutloom.gen.ir.nodes.tables import create_identity_lattice
from support.accuracy import measure_max_error
from support.chains import create_random_look

DEFAULT_SHAPE = BoxShape.parse(DEFAULT_SHAPES[0])
FIRST_RELEASE_SHAPE = BoxShape.parse("curve,matrix,curve,matrix,cube33,curve")
GRADE = {"slope": [1.1, 0.95, 0.9], "offset": [0.01, -0.04, 0.02], "power": [0.9, 1, 1.1]}
GREYS = np.repeat(np.arange(1024)[:, None], 3, axis=1)


def make_chain(*nodes):
    return lutloom.ProcessList(nodes)


def make_grade(saturation=1.2, **changes):
    return make_chain(lutloom.CDL(**GRADE | changes, saturation=saturation))


def make_show_cube(point_count):
    return make_chain(
        lutloom.LUT3D(lutloom.load("builtin:logc-rec709")(create_identity_lattice(point_count)))
    )


SHOW_CUBE = make_show_cube(33)


def make_seven_stage_look():
    x = np.linspace(0, 1, 4096)[:, None]
    curves = [x ** [1.1, 1.2, 1.15], x - 0.05 * np.sin(2 * np.pi * x), x**1.05, x ** [0.9, 1, 0.95]]
    a, b, c, d = map(lutloom.LUT1D, curves)
    wider, narrower = (lutloom.Matrix(np.eye(3) * k + (1 - k) / 3) for k in (1.1, 0.85))
    return make_chain(a, wider, b, *SHOW_CUBE.nodes, c, narrower, d)


@pytest.fixture(autouse=True)
def short_searches(monkeypatch):
    monkeypatch.setattr(fitting, "MEASURED_PIXELS", 30_000)


def get_table_layout(shape, look):
    """Return the depth and the spans of every table of a box of `shape` that holds `look`."""
    contents = build_contents(shape, fit_box(look, shape).design.plan)
    return [(table.depth, table.spans) for table in contents.tables]


@pytest.mark.slow
@pytest.mark.parametrize(
    "shape", [DEFAULT_SHAPE, FIRST_RELEASE_SHAPE], ids=["default", "first release"]
)
def test_real_looks_fit_the_box(looks, shape):
    for name, (look, _) in looks.items():
        if name != "curve-cube-curve":  # 12-bit entries are too coarse for the power after them
            fit = fit_box(look, shape)
            assert not fit.sampled and measure_max_error(fit.design, 20_000) <= fit.error <= 1, name


@pytest.mark.parametrize(
    "make_look",
    [
        lambda: lutloom.load("builtin:demo"),
        lambda: make_grade() + lutloom.load("builtin:logc-rec709"),
        lambda: SHOW_CUBE + make_grade(0.8),
        lambda: make_grade() + SHOW_CUBE + make_grade(0.8, power=1),
        make_seven_stage_look,
    ],
    ids=["demo", "grade, camera", "cube, grade", "grade, cube, trim", "seven stages"],
)
def test_ordinary_looks_fit_the_default_box(make_look):
    fit = fit_box(make_look(), DEFAULT_SHAPE)
    assert not fit.design.notes and fit.error <= 1
    assert measure_max_error(fit.design, 20_000) <= (1 if fit.sampled else fit.error)


def iter_upload_changes(looks):
    """For each look after the first, yield the byte count to upload and whether it includes the
    cube.
    """
    fits = [fit_box(look, DEFAULT_SHAPE) for look in looks]
    assert all(fit.error <= 1 for fit in fits)
    for old, new in pairwise(fit.design.plan for fit in fits):
        pairs = zip(list_uploads(old), list_uploads(new), new.tables, strict=True)
        changed = [(len(b.data), table) for a, b, table in pairs if a.digest != b.digest]
        cube = next(stage for stage in new.stages if stage.kind == "Cube")
        yield sum(size for size, _ in changed), any(table in cube.tables for _, table in changed)


GRADE_SERIES = [
    make_grade(0.99),
    make_grade(1),
    make_grade(1.01),
    make_grade(power=1),
    make_grade(1, power=1),
    make_grade(power=0.7),
]


def test_a_grade_before_the_cube_changes_only_small_tables(looks):
    camera, _ = looks["logc4-aces-look"]
    grade_index = [type(node) for node in camera.nodes].index(lutloom.CDL)
    for head in make_chain(), make_chain(*camera.nodes[:grade_index]):
        for size, cube in iter_upload_changes(head + grade + SHOW_CUBE for grade in GRADE_SERIES):
            assert 0 < size < 10_000 and not cube


def test_no_grade_uploads_the_cube_again():
    linear = [
        make_chain(lutloom.CDL(0.9, 0.02, 1, saturation, "FwdNoClamp")) for saturation in (1, 0.8)
    ]
    for series in GRADE_SERIES, [SHOW_CUBE + grade for grade in [*GRADE_SERIES[:2], *linear]]:
        assert not any(cube for _, cube in iter_upload_changes(series))


def test_the_cache_does_not_change_the_tables():
    fit_box(make_grade(0.7) + SHOW_CUBE, DEFAULT_SHAPE)
    warm_uploads = list_uploads(fit_box(make_grade() + SHOW_CUBE, DEFAULT_SHAPE).design.plan)
    FIT_CACHE.clear()
    cold_fit = fit_box(make_grade() + make_show_cube(33), DEFAULT_SHAPE)
    assert warm_uploads == list_uploads(cold_fit.design.plan)


@pytest.mark.slow
@pytest.mark.parametrize(
    "shape, make_look",
    [
        (FIRST_RELEASE_SHAPE, lambda: lutloom.load("builtin:demo")),
        (DEFAULT_SHAPE, lambda: make_show_cube(65)),
    ],
    ids=["demo in the first release's box", "65 points"],
)
def test_an_approximation_keeps_the_greys_and_beats_a_uniform_cube(shape, make_look):
    look = make_look()
    design = fit_box(look, shape).design
    assert design.notes and np.abs(design.errors(GREYS)).max() <= 1
    codes = np.random.default_rng(5).integers(0, 1024, (20_000, 3))
    baseline = make_chain(lutloom.LUT3D(look(create_identity_lattice(33))))(codes / 1023)
    baseline_error = np.rint(1023 * baseline) - 1023 * design.reference(codes)
    fitted_error, baseline_error = (
        np.median(np.abs(x).max(axis=1)) for x in (design.errors(codes), baseline_error)
    )
    assert fitted_error <= baseline_error


@pytest.mark.slow
def test_suggested_shapes_work():
    def find_suggested_shapes(look, device):
        with pytest.raises(lutloom.FitError) as error:
            lutloom.compile_box(look, device=device, shape="curve")
        return re.findall(r'shape="(\S+)"', str(error.value))

    (names,) = find_suggested_shapes(make_grade(), "ecp5-45f")
    assert lutloom.compile_box(make_grade(), device="ecp5-45f", shape=names).fit.error <= 1
    assert not find_suggested_shapes(SHOW_CUBE, "ecp5-25f")  # the cube does not fit this device


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(16))
def test_any_look_gives_the_same_hardware_and_a_valid_error(seed):
    longest = (
        DEFAULT_SHAPES[0].replace("33", "9")
        if seed % 8
        else "curve,matrix,curve,matrix,cube9,curve"
    )
    names = [longest, "matrix,cube6,curve", "curve,matrix", "curve"]
    shape = BoxShape.parse(names[seed % 4], 8 + seed % 9, 8 + seed % 5)
    look = create_random_look(seed, 3)
    fit = fit_box(look, shape)
    contents = build_contents(shape, fit.design.plan)
    assert [(t.depth, t.spans) for t in contents.tables] == get_table_layout(
        shape, lutloom.ProcessList()
    )
    measured_error = measure_max_error(fit.design, 20_000)
    assert measured_error <= (1.25 * fit.error if fit.sampled else fit.error)


def test_an_approximation_does_not_replace_a_far_closer_exact_fit(monkeypatch):
    def find_preferred_fit(fitter, exact):
        return fitting.BoxFit(replace(exact.design, notes=("approximated",)), 3, True)

    monkeypatch.setattr(fitting.BoxFitter, "find_preferred_fit", find_preferred_fit)
    look = make_chain(lutloom.Exponent(2), lutloom.Matrix(np.eye(3) * 0.85 + 0.05))
    fit = fit_box(look, BoxShape.parse("curve,matrix", 8, 8), 0.5)
    assert not fit.design.notes and fit.error < 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "points, bound, max_error", [(17, 2.5, 2.5), (9, 3, 3), (17, 1, 5), (17, 300, 5)]
)
def test_preferring_greys_neither_misses_the_bound_nor_doubles_the_error(points, bound, max_error):
    """The fit with the best greys is 169 or 272 codes off."""
    look = lutloom.load("builtin:logc-rec709")
    assert fit_box(look, BoxShape.parse(f"curve,cube{points},curve"), bound).error <= max_error


@pytest.mark.slow
def test_a_slightly_tighter_bound_takes_priority_over_better_greys():
    look, shape = lutloom.load("builtin:demo"), BoxShape.parse("curve,cube17,curve")
    loose, tight = (fit_box(look, shape, bound) for bound in (1000, 170))
    assert tight.error <= 170 < loose.error
    assert np.abs(loose.design.errors(GREYS)).max() < np.abs(tight.design.errors(GREYS)).max()


@pytest.mark.slow
def test_shapers_reduce_the_error_of_a_baked_look():
    """The look has linear light in the middle, and more stages than the box has."""
    mix = lutloom.Matrix(np.eye(3) * 0.85 + 0.05)
    log = lutloom.Log("linToLog", log_side_slope=0.1, log_side_offset=1, lin_side_offset=1e-3)
    look = lutloom.ProcessList([log, mix, lutloom.Exponent(1.5), mix])
    shaped, uniform = (BoxShape.parse(f"{first},cube9,curve") for first in ("curve", "matrix"))
    assert fit_box(look, shaped).error < fit_box(look, uniform).error / 10


def test_a_larger_cube_is_resampled_with_a_note():
    look = lutloom.ProcessList([lutloom.LUT3D(np.sin(create_identity_lattice(20) * 1.5))])
    fit = fit_box(look, BoxShape.parse("curve,cube17,curve"))
    assert fit.sampled and fit.design.notes and fit.error < 2


@pytest.mark.slow
def test_format_1_keeps_its_meaning():
    """Released boxes have this description and this table layout."""
    described = BoxShape.from_description(
        b'{"lutloom":"box","format":1,"in_bits":8,"out_bits":8,"slots":[["curve",255,0,0,0,[]],'
        b'["matrix",16384,19,25,5,3],["cube",65535,3,10,13,6],["curve",255,4,10,6,[16,16]]],'
        b'"max_width":null}\0\0'
    )
    sizes = [
        (depth, [s.bits for s in spans])
        for depth, spans in get_table_layout(described, create_random_look(2))
    ]
    matrix = [(1, [19])] * 9 + [(1, [25])] * 3 + [(1, [15])] * 6
    cube = [(depth, [10] * 3) for depth in (8, 4, 4, 2, 4, 2, 2, 1)] + [(1, [1])]
    curve = [(1, [16]), (2, [16]), (4, [5, 10, 16, 16])] * 3
    assert sizes == [(256, [0, 0, 8])] * 3 + matrix + cube + curve + [(39 * 8, [8])]
    assert BoxShape.from_description(DEFAULT_SHAPE.encode_description()) == DEFAULT_SHAPE
    with pytest.raises(ValueError, match="format 9"):
        BoxShape.from_description(b'{"format":9}')


@pytest.mark.slow
def test_each_device_gets_a_box_that_fits():
    sizes = [len(lutloom.compile_box(device=name).shape.slots) for name in DEVICES]
    assert lutloom.compile_box(board="ecpix5-85f").shape == DEFAULT_SHAPE
    assert min(sizes) < max(sizes)
    with pytest.raises(lutloom.FitError, match=r"(?s)ecp5-25f has 56.*shape=.* would work"):
        lutloom.compile_box(device="ecp5-25f", shape=DEFAULT_SHAPE.names)


@pytest.mark.parametrize("names", ["", "cube", "curve,cube", "curve,curve", "curve,cube99,curve"])
def test_invalid_shapes_are_rejected(names):
    with pytest.raises(lutloom.InputError, match="`shape`"):
        BoxShape.parse(names)
