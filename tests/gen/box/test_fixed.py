"""Tests boxes whose live stages are followed by a fixed core."""

import json
from dataclasses import replace

import numpy as np
import pytest

import lutloom
from lutloom.gen.box.chain import fit_chain
from lutloom.gen.box.fixed_core import analyse_fixed_look
from lutloom.gen.box.fixed_fit import insert_core_plan
from lutloom.gen.box.parts import find_input_range
from lutloom.gen.box.shape import BoxShape
from lutloom.gen.ir.nodes.tables import create_identity_lattice
from lutloom.gen.ir.ports import create_port
from lutloom.gen.ir.stimulus import find_worst_pixel, generate_stimulus
from lutloom.sim.run.box import SimulatedBox

pytestmark = pytest.mark.xdist_group("fixed")

ACES = "ocio://studio-config-v4.0.0_aces-v2.0_ocio-v2.5#"
VIEW = " -> sRGB - Display -> ACES 2.0 - SDR 100 nits (Rec.709)"
TABLE = lutloom.load("builtin:logc-rec709")(create_identity_lattice(9))


def make_chain(*nodes, origin=""):
    return lutloom.ProcessList(nodes, origin=origin)


def make_random_grade(seed, style="Fwd"):
    slope, offset, power, saturation = np.random.default_rng(seed).uniform(-1, 1, (4, 3))
    values = 1 + 0.3 * slope, 0.05 * offset, 1 + 0.25 * power, 1 + 0.5 * saturation[0]
    return make_chain(lutloom.CDL(*values, style))


SHOW_CUBE = make_chain(lutloom.LUT3D(TABLE), origin="/looks/show.cube")


@pytest.fixture(scope="module")
def small_box():
    return lutloom.compile_box(fixed=SHOW_CUBE, shape="curve,matrix", in_bits=8, out_bits=8)


def measure_max_error(box, fit):
    """Return the largest error that a search finds in `fit`, with the real fixed core of `box`."""
    design = insert_core_plan(fit.design, box.fixed_core_plan)
    return find_worst_pixel(design.input, design.errors, 20_000)[0]


@pytest.mark.slow
def test_a_host_loads_a_grade_and_a_bypass_from_the_description_alone(small_box):
    box, codes = (
        SimulatedBox(small_box, optimise=False),
        generate_stimulus(small_box.shape.input, 2000),
    )
    host = box.connect()

    def simulate_outputs():
        return box.core(codes)

    assert (
        np.abs(simulate_outputs() - 255 * SHOW_CUBE(codes / 255).clip(0, 1)).max()
        <= small_box.fit.error
        <= 1
    )
    look = make_random_grade(0) + SHOW_CUBE
    loaded = host.load(look)
    assert not loaded.sampled and "Fixed look" in str(loaded.design)
    assert np.array_equal(
        simulate_outputs(), insert_core_plan(loaded.design, small_box.fixed_core_plan).model(codes)
    )
    assert (
        np.abs(simulate_outputs() - 255 * look(codes / 255).clip(0, 1)).max()
        <= loaded.max_error
        <= 1
    )
    assert host.is_active(loaded.design)

    host.load(lutloom.load("builtin:identity"))
    assert np.array_equal(simulate_outputs(), codes)
    with pytest.raises(lutloom.FitError, match=r"does not end in .* show\.cube"):
        host.load(make_random_grade(0))
    assert np.array_equal(simulate_outputs(), codes)
    host.load(make_chain(lutloom.Matrix(np.zeros((3, 3)), [0.2, 0.4, 1])))
    assert (simulate_outputs() == [51, 102, 255]).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "fixed",
    [SHOW_CUBE, lutloom.load("builtin:logc-rec709")],
    ids=["cube", "log"],
)
def test_the_error_of_the_whole_chain_is_proved(fixed):
    box = lutloom.compile_box(fixed=fixed, device="ecp5-85f")
    assert box.shape.names == "curve,matrix,curve,matrix"
    for seed in range(4):
        fit = fit_chain(
            make_random_grade(seed) + fixed, BoxShape.from_description(box.contents.description), 1
        )
        assert not fit.sampled and measure_max_error(box, fit) <= fit.error <= 1


def test_a_look_that_is_infinitely_steep_gets_wider_words():
    gamma = make_chain(lutloom.Exponent(1 / 2.4))
    box = lutloom.compile_box(fixed=gamma, shape="curve,matrix")
    fit = fit_chain(make_random_grade(0) + gamma, box.shape, 1)
    assert box.fixed_core_plan.input.bits > 30 and measure_max_error(box, fit) <= fit.error <= 1


def test_a_sampled_error_without_a_lossy_step_names_no_loss(small_box):
    text = str(small_box.fit.design.set_sampled_error(0.9))
    assert "0.9 of 1 code (measured" in text and "loss" not in text


@pytest.mark.slow
def test_a_grade_with_slots_is_exact_or_rejected_before_a_very_steep_look():
    camera = lutloom.load(f"{ACES}ARRI LogC4 -> ACEScct")
    view = lutloom.load(f"{ACES}ACEScct -> sRGB - Display -> Un-tone-mapped")
    shape = BoxShape.parse(
        "curve,matrix,curve,matrix", fixed=analyse_fixed_look(view, create_port("out", "int", 10))
    )
    fit = fit_chain(camera + make_chain(lutloom.CDL(1.2, -0.1, 0.6, 1.3)) + view, shape, 1)
    assert fit.error < 1 and not fit.design.notes
    with pytest.raises(lutloom.FitError, match="a grade that clamps"):
        fit_chain(camera + make_chain(lutloom.CDL(1, 0, 1, 1.1, "FwdNoClamp")) + view, shape, 1)


def test_a_fixed_look_is_recognised_by_what_it_computes():
    wider = np.eye(3) * 1.2 - 0.2 / 3
    matrix, limits = lutloom.Matrix(wider @ wider), lutloom.Range(0, 1, 0, 1)
    fixed = analyse_fixed_look(
        make_chain(limits, matrix, *SHOW_CUBE.nodes), create_port("out", "int", 10)
    )

    def find_start_index(*nodes):
        return fixed.find_start_index(make_random_grade(0, "FwdNoClamp") + make_chain(*nodes))

    halves, spike = [lutloom.Matrix(wider)] * 2, TABLE.copy()
    spike[8, 0, 7, 1] += 0.001
    assert (
        find_start_index(limits, *halves, lutloom.LUT3D(TABLE, name="a copy"), lutloom.CDL()) == 1
    )
    assert find_start_index(matrix, *SHOW_CUBE.nodes) is None
    assert find_start_index(limits, matrix, lutloom.LUT3D(spike)) is None
    assert find_start_index(limits, matrix, lutloom.LUT3D(TABLE, "trilinear")) is None
    assert find_start_index(limits, matrix, *SHOW_CUBE.nodes, lutloom.CDL(1.001)) is None


def test_clipping_at_the_fixed_core_input_counts_as_error():
    halved = make_chain(lutloom.Matrix(np.eye(3) * 0.4 + 0.03))
    assert (find_input_range(SHOW_CUBE), find_input_range(halved)) == (
        (0, 1, True),
        (-0.125, 1.125, False),
    )
    box = lutloom.compile_box(fixed=halved, shape="curve")
    fit = fit_chain(make_chain(lutloom.CDL(2, style="FwdNoClamp")) + halved, box.shape, 1)
    assert fit.sampled and fit.error >= measure_max_error(box, fit) > 400
    with pytest.raises(lutloom.FitError, match=r"only values from -0\.125 to 1\.125"):
        fit.require_bound(1, box.shape)


@pytest.mark.slow
@pytest.mark.parametrize(("in_bits", "signal"), [(12, "rgb"), (10, "rgb-legal"), (8, "ycbcr709")])
def test_signals_and_widths_are_converted_with_and_without_the_fixed_look(in_bits, signal):
    video = lutloom.Video(out_signal=signal)
    box = lutloom.compile_box(fixed=SHOW_CUBE, shape="curve,matrix", in_bits=in_bits, video=video)
    assert box.shape.fixed.name == "show.cube"
    for look, bypass in (make_random_grade(1) + SHOW_CUBE, False), (make_chain(), True):
        signalled, _ = video.adapt(look, box.fit.design.request)
        fit = fit_chain(signalled, box.shape, 1, bypass)
        assert measure_max_error(box, fit) <= fit.error <= 1


@pytest.mark.slow
def test_a_small_device_gets_fewer_live_stages_and_a_tiny_one_is_rejected():
    assert lutloom.compile_box(fixed=SHOW_CUBE, device="ecp5-45f").shape.names == "curve,matrix"
    noise = make_chain(
        lutloom.LUT3D(np.random.default_rng(0).random((25, 25, 25, 3))), origin="n.cube"
    )
    with pytest.raises(lutloom.FitError) as error:
        lutloom.compile_box(fixed=noise, device="ecp5-12f")
    assert error.value.message.startswith("`fixed` n.cube: the design needs")


def test_only_a_box_with_a_fixed_look_has_format_2(small_box):
    assert json.loads(small_box.contents.description)["format"] == 2
    assert json.loads(BoxShape.parse("curve").encode_description())["format"] == 1
    assert BoxShape.from_description(small_box.contents.description) == small_box.shape
    long = analyse_fixed_look(replace(SHOW_CUBE, origin="é" * 300), small_box.shape.output)
    assert len(BoxShape.parse("curve,matrix,curve,matrix", fixed=long).encode_description()) < 800


@pytest.mark.slow
def test_a_fixed_aces_view_accepts_any_camera_and_an_unclamped_grade():
    view = lutloom.load(f"{ACES}ACEScct{VIEW}")
    box = lutloom.compile_box(fixed=view, board="ulx3s-85f", freq_mhz=74.25)
    assert box.shape.names == "curve,matrix,curve,matrix"
    for camera, style in ("ARRI LogC4", "FwdNoClamp"), ("S-Log3 S-Gamut3.Cine", "Fwd"):
        cdl = make_chain(lutloom.CDL([1.1, 0.95, 0.9], 0.01, [0.9, 1, 1.1], 1.2, style))
        fit = fit_chain(lutloom.load(f"{ACES}{camera} -> ACEScct") + cdl + view, box.shape, 1)
        assert fit.sampled and measure_max_error(box, fit) <= fit.error <= 1
