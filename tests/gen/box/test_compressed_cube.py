"""Tests of the slot `cube65`: its fit, its tables, and its hardware at a smaller size."""

import json
import re

import numpy as np
import pytest

import lutloom
from lutloom.gen.box import slots
from lutloom.gen.box.contents import list_uploads
from lutloom.gen.box.fit import fit_box
from lutloom.gen.box.result import DELTA_E_SPEEDUP
from lutloom.gen.box.shape import BoxShape
from lutloom.gen.box.suggestions import suggest_fixed_look
from lutloom.gen.compiler.visible_error import measure_max_delta_e
from lutloom.gen.ir.nodes.tables import create_identity_lattice
from lutloom.gen.ir.steps import Lattice, apply_steps
from lutloom.live import fitting
from lutloom.sim.run.box import SimulatedBox
from lutloom.sim.run.simulate import simulate_design
from support.load_files import write_manifest
from support.serving import create_model_backend, format_cube_file, serve_in_thread

NAMES = "curve,matrix,curve,matrix,cube65,curve"
SHAPE = BoxShape.parse(NAMES)
CUBE_INDEX = 4


def create_cube(size, noise_codes=0.0, interpolation="tetrahedral"):
    """Return a steep, clipped cube that keeps greys neutral, with noise of `noise_codes` RMS."""
    rgb = create_identity_lattice(size)
    grey = rgb.mean(axis=-1, keepdims=True)
    table = (1.1 * grey**1.5 + 2.5 * np.sin(3 * (rgb - grey))).clip(0, 1) ** 0.6
    table += np.random.default_rng(0).normal(0, noise_codes / 1023, table.shape)
    return lutloom.LUT3D(table.round(6), interpolation)


def fit_look(*nodes, bound=1.0):
    return fit_box(lutloom.ProcessList(nodes), SHAPE, bound)


def list_cube_uploads(fit):
    return [upload for upload in list_uploads(fit.design.plan) if upload.single_bank]


def measure_error(fit):
    codes = np.random.default_rng(1).integers(0, 1024, (20_000, 3))
    return np.abs(fit.design.errors(codes)).max()


@pytest.fixture(scope="module")
def show_cube():
    return create_cube(65)


@pytest.mark.parametrize("size", [2, 17, 34, 47, 64])
def test_any_size_has_a_proved_bound_and_neutral_greys(size):
    fit = fit_look(lutloom.CDL(1.1, -0.02, 1.2, 0.9), create_cube(size))
    assert not fit.sampled
    assert measure_error(fit) <= fit.error <= 1
    greys = fit_look(create_cube(size)).design.model(np.arange(1024).repeat(3).reshape(-1, 3))
    assert not np.ptp(greys, axis=1).any()


def test_no_grade_changes_the_cube(show_cube):
    expected = list_cube_uploads(fit_look(show_cube))
    camera = [lutloom.Exponent(2.4), lutloom.Matrix(0.7 * np.eye(3) + 0.1), lutloom.Exponent(0.5)]
    for head, grade in [
        ([], lutloom.CDL(8, -0.5, 1, 2)),
        ([], lutloom.CDL(1.3, -0.1, 0.3, 1.2)),
        ([], lutloom.CDL(0, 0.2, 4, 0)),
        (camera, lutloom.CDL(1.3, -0.1, 0.3, 1.2)),
    ]:
        fit = fit_look(*head, grade, show_cube)
        assert not fit.design.notes
        assert list_cube_uploads(fit) == expected


def test_a_noisy_cube_is_rejected_with_a_bound_that_it_meets():
    cube = create_cube(65, noise_codes=3)
    with pytest.raises(lutloom.FitError, match=r"\(proved\).*too noisy") as raised:
        fit_look(cube).require_bound(1.0, SHAPE)
    fit = fit_look(cube, bound=(bound := raised.value.acceptable_bound))
    assert not fit.sampled
    assert 1 < measure_error(fit) <= fit.error <= bound


def test_the_visible_error_includes_isolated_pixels_that_a_hill_climb_misses():
    rgb = create_identity_lattice(65)
    noise = np.random.default_rng(0).normal(0, 1.7 / 1023, rgb.shape)
    cube = lutloom.LUT3D((0.7 * rgb + 0.3 * rgb[..., ::-1] ** 2 + noise).clip(0, 1))
    look = lutloom.ProcessList([lutloom.CDL(1.2, -0.03, 1.1, 1.3), cube])
    loaded, _ = fitting.fit_look(look, SHAPE, 1.0, None, max_delta_e=3, display="rec1886")
    assert 0 < measure_max_delta_e(loaded.design, DELTA_E_SPEEDUP) < loaded.max_delta_e_itp


def test_a_fixed_look_is_suggested_only_for_a_cube_that_compresses(show_cube):
    assert list(suggest_fixed_look(lutloom.ProcessList([show_cube]), SHAPE))
    assert not list(suggest_fixed_look(lutloom.ProcessList([create_cube(65, 3)]), SHAPE))


def test_a_trilinear_cube_has_no_exact_slot():
    table = create_identity_lattice(3)
    assert SHAPE.slots[CUBE_INDEX].can_hold(Lattice(table, "tetrahedral"))
    assert not SHAPE.slots[CUBE_INDEX].can_hold(Lattice(table, "trilinear"))


def test_a_trilinear_cube_keeps_its_points_and_its_rejection_says_what_helps(monkeypatch):
    monkeypatch.delattr("lutloom.gen.box.fit.iter_approximations")  # Its knot search is slow.
    look = lutloom.ProcessList([lutloom.CDL(1.1), create_cube(50, interpolation="trilinear")])
    with pytest.raises(lutloom.FitError) as raised:
        fitting.fit_look(look, SHAPE, 1.0, None)
    message, suggestion, _ = str(raised.value).splitlines()
    assert "its 50-point trilinear cube is resampled to 50 tetrahedral points" in message
    assert re.search(r'interpolation="tetrahedral".*this box would work.*proved', suggestion)


def test_a_cube_with_a_wide_range_is_not_called_noisy():
    cube = lutloom.LUT3D(40 * create_identity_lattice(34) ** 2)
    with pytest.raises(lutloom.FitError, match="values span too wide a range"):
        fit_look(cube).require_bound(1.0, SHAPE)


def test_a_quick_check_does_not_understate_the_rounding_errors(show_cube):
    fit = fit_look(lutloom.CDL(1.3, -0.1, 0.3, 1.2), show_cube)
    assert fit.sampled
    assert measure_error(fit) <= fit.error <= 1


def test_a_load_file_holds_the_cube(show_cube, tmp_path):
    manifest = write_manifest(lutloom.compile_box(shape=NAMES), tmp_path)
    look = lutloom.ProcessList([lutloom.CDL(1.1, saturation=1.2), show_cube])
    loaded = lutloom.write_load_file(look, tmp_path / "look.bin", manifest=manifest)
    load_file = lutloom.read_load_file(tmp_path / "look.bin")
    assert list(load_file.uploads) == list(list_uploads(loaded.design.plan))
    assert sum(upload.single_bank for upload in load_file.uploads) == 8
    assert (load_file.max_error, load_file.sampled) == (loaded.max_error, False)


@pytest.mark.slow
def test_the_server_grades_before_a_large_cube(tmp_path):
    table = create_cube(50).table
    with serve_in_thread(tmp_path, create_model_backend(NAMES)) as server:
        server.upload_file("show.cube", format_cube_file(table))
        server.set_grade(slope_r=1.1, saturation=1.2)
        state = server.get_settled_state()
    assert state["refusal"] is None
    assert 0.5 < state["shown"]["error"] <= 1
    assert not state["shown"]["sampled"]


def test_the_uploads_decode_as_the_protocol_states(show_cube):
    description = json.loads(SHAPE.encode_description())
    assert (description["format"], description["single_bank"]) == (3, True)
    assert description["slots"][CUBE_INDEX] == (
        ["compressed_cube", 2**20 - 1, 65, 14, 17, 6, 7, 36, 18432]
    )
    assert BoxShape.from_description(SHAPE.encode_description()) == SHAPE
    fit = fit_look(show_cube)
    banks = list_cube_uploads(fit)

    def read_entry(bank, index):
        offset = (index - bank.first_index) * bank.entry_bytes
        return int.from_bytes(bank.data[offset : offset + bank.entry_bytes])

    def split_fields(word, widths):
        return [(word >> sum(widths[:k])) % (1 << width) for k, width in enumerate(widths)]

    column_bits = [12] * 3 + [13, 1, 6] + [4] * 3 + [7] * 3
    bricks = [split_fields(read_entry(banks[k % 4], k >> 2), column_bits) for k in range(17**3)]
    bases = Lattice(np.array(bricks, float)[:, :3].reshape(17, 17, 17, 3), "tetrahedral")
    points = np.random.default_rng(0).integers(0, 65, (2000, 3))
    entries = 4 * apply_steps([bases], points / 4)
    for entry, (r, g, b) in zip(entries, points.tolist(), strict=True):
        row, thin, start, *columns = bricks[289 * (r >> 2) + 17 * (g >> 2) + (b >> 2)][3:]
        index = 4 * row + (r % 4 if thin else 4 * (r % 4) + g % 4)
        widths, centres = columns[:3], (np.array(columns[3:]) + 64) % 128 - 64
        fields = split_fields(read_entry(banks[4 + (r + g + b) % 4], index) >> start, widths)
        entry += 2 * np.array(fields) + 1 - 2 ** np.array(widths) + centres
    outputs = fit.design.plan.stages[CUBE_INDEX].model(list(points.T << 17))
    assert np.array_equal(np.transpose(outputs), entries * 2**6)


@pytest.mark.parametrize(
    ("options", "bram_count", "word_count"),
    [
        ({"board": "ulx3s-85f", "shape": NAMES}, 208, 18432),
        ({"device": "ecp5-45f", "shape": "curve,cube64,curve"}, 108, 7168),
    ],
)
def test_the_memory_fills_the_device(options, bram_count, word_count):
    design = lutloom.compile_box(**options)
    assert bram_count - 4 < design.resources.brams <= bram_count
    assert design.shape.slots[-2].word_count == word_count


@pytest.mark.slow
def test_the_hardware_takes_cubes_of_several_sizes_in_turn(monkeypatch):
    monkeypatch.setattr(slots, "MAX_UNCOMPRESSED_POINTS", 3)
    monkeypatch.setattr(slots, "MIN_COMPRESSED_POINTS", 5)
    monkeypatch.setattr(slots, "COMPRESSED_POINTS", 13)
    monkeypatch.setattr(slots, "NARROW_RESIDUAL_BANK", (384, 36))
    simulated = SimulatedBox(lutloom.compile_box(shape="matrix,cube13,curve"), optimise=False)
    box = simulated.connect()
    for size, noise_codes in (13, 0), (6, 300), (12, 0):
        cube = create_cube(size, noise_codes)
        loaded = box.load(lutloom.ProcessList([lutloom.CDL(1.2, -0.1), cube]), max_error=4)
        result = simulate_design(loaded.design, (), None, 5000, 0, simulated.core)
        assert result.max_error <= loaded.max_error
