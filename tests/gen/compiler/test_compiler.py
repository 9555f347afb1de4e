"""Tests the compiler on looks that are numerically difficult."""

import numpy as np
import pytest

import lutloom
from lutloom import CDL, LUT1D, LUT3D, Exponent, Log, Matrix, Range, Widths
from lutloom.gen.ir.nodes.tables import create_identity_lattice
from lutloom.sim.images.codes import read_codes
from support import chains
from support.accuracy import assert_within_budget, measure_max_error

MIX = Matrix([[1.6, -0.5, -0.1], [-0.1, 1.2, -0.1], [0, -0.2, 1.2]])
TO_LINEAR = Log("logToLin", base=10, log_side_slope=0.25, log_side_offset=0.55)
CUBE = chains.create_random_cube(np.random.default_rng(0), [9], "tetrahedral")


def compile_nodes(*nodes, **options):
    return lutloom.compile(lutloom.ProcessList(nodes), **options)


def list_stage_kinds(design):
    return [stage.kind for stage in design.plan.stages]


HARD_LOOKS = {
    "nothing": [],
    "a power after a cancelling matrix": [TO_LINEAR, MIX, Exponent(2.6, style="basicRev")],
    "a power after a cube": [CUBE, Exponent(2.2, style="basicRev")],
    "a log of zero": [MIX, Log("linToLog", log_side_slope=0.05, log_side_offset=1), CDL(), MIX],
    "a clamp in mid-range": [MIX, CDL(1.2, -0.3, 0.6, 1.3)],
    "an overflow before a clamp": [Range(0, 1, -3, 400, False), Log("antiLog10"), CDL(), MIX],
    "a constant": [CDL(0, 0.3), MIX, Exponent(0.5), CUBE],
    "one constant channel": [CDL([1, 0, 1], 0.2), CUBE, Exponent(2)],
    "all clipped": [MIX, Range(0, 1, 5, 6, False), CUBE],
    "a flat cube": [LUT3D(np.full((3, 3, 3, 3), 0.25), "trilinear"), Exponent(2)],
    "grey": [Matrix(np.full((3, 3), 1 / 3)), Exponent(0.45)],
    "inverted": [Range(0, 1, 1, 0, False), CUBE, LUT1D([1, 0.2, 0.7, 0])],
    "a noisy table": [
        MIX,
        LUT1D(np.linspace(0, 1, 700) + np.random.default_rng(0).random(700) / 200),
    ],
    "a step in one code": [LUT1D(np.arange(4096) > 1000), MIX],
}


@pytest.mark.slow
@pytest.mark.parametrize("name", HARD_LOOKS)
def test_hard_looks_hold_the_bound(name):
    assert_within_budget(compile_nodes(*HARD_LOOKS[name]))


@pytest.mark.slow
@pytest.mark.parametrize("bound", [0.51, 0.6, 4])
def test_other_bounds_are_met_and_change_the_cost(bound):
    nodes = HARD_LOOKS["a clamp in mid-range"]
    design, default_design = compile_nodes(*nodes, max_error=bound), compile_nodes(*nodes)
    assert_within_budget(design)
    assert (design.resources.ffs > default_design.resources.ffs) == (bound < 1)


def test_a_zero_on_an_input_code_under_a_low_power():
    """The last bit of 51 / 255 * 1.5 - 0.3 is worth two codes here."""
    look = lutloom.ProcessList([CDL(1.5, -0.3, 0.2)])
    box = lutloom.compile_box(look, shape="curve", in_bits=8, out_bits=12).fit.design
    for design in lutloom.compile(look, in_bits=8, out_bits=12), box:
        assert np.abs(design.errors(np.arange(256).repeat(3).reshape(-1, 3))).max() <= 0.5 + 1e-9


def test_simplifications():
    inverse_mix = Matrix(np.linalg.inv(MIX.matrix))
    assert list_stage_kinds(compile_nodes(Exponent(2), MIX, inverse_mix, Exponent(0.6))) == [
        "Curve"
    ]
    assert list_stage_kinds(compile_nodes(CUBE, MIX, Range(0, 1, 0.1, 0.9))) == ["Matrix", "Cube"]
    # The clamp stays.
    assert list_stage_kinds(compile_nodes(MIX, CDL(), inverse_mix)) == ["Matrix", "Matrix"]
    cropped = compile_nodes(Range(0, 1, 0.25, 0.5), CUBE).plan.stages[-1]
    assert cropped.lattice.shape[:3] == (3, 3, 3)


def test_products_and_tables_are_shared():
    assert (
        compile_nodes(CDL(saturation=1.234567), in_bits=16, out_bits=14).resources.multipliers <= 6
    )
    one, two = (compile_nodes(CUBE, pixels_per_clock=lanes).resources for lanes in (1, 2))
    large = LUT3D(create_identity_lattice(25) ** 2)
    assert (
        compile_nodes(large, pixels_per_clock=2).resources.brams
        == compile_nodes(large).resources.brams
    )
    assert two.multipliers == 2 * one.multipliers == 18


def test_a_discontinuity_after_a_matrix_is_rejected_with_its_cause():
    jump = Log(
        "cameraLinToLog", lin_side_break=0.5, log_side_offset=1.9, linear_slope=1, linear_offset=0
    )
    with pytest.raises(lutloom.FitError, match=r"Curve from the Log cannot meet .* 409 codes"):
        compile_nodes(MIX, jump)
    assert_within_budget(compile_nodes(jump))  # on whole codes it is only a table


@pytest.mark.parametrize("entry", [np.nan, np.inf])
def test_a_non_finite_entry_is_rejected_only_if_it_is_reachable(entry):
    curve, table = np.linspace(0, 1, 9), create_identity_lattice(5)
    curve[-1] = table[-1, -1, -1] = entry
    for node in LUT1D(curve), LUT3D(table):
        with pytest.raises(lutloom.InputError, match=r"from the LUT[13]D .*NaN"):
            compile_nodes(node)
        assert_within_budget(compile_nodes(Range(0, 1, 0, 0.7), node))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("nodes", "stage", "width_name"),
    [
        ([CUBE], 1, "output"),
        ([CUBE], 2, "table"),
        ([MIX], 1, "coefficient"),
        ([Exponent(2.2)], 1, "table"),
        ([MIX, Exponent(2.2)], 2, "coefficient"),
        ([MIX, Exponent(2.2)], 2, "table"),
    ],
)
def test_a_narrower_width_shows_in_the_error_and_the_budget(nodes, stage, width_name):
    designs = [
        compile_nodes(*nodes, widths={stage: Widths(**{width_name: bits})}) for bits in (3, 6, 24)
    ]
    errors = [measure_max_error(design, 10_000) for design in designs]
    assert errors[0] > 1 >= errors[2] and errors[0] > errors[1] >= 0.98 * errors[2]
    assert all(error <= design.error_budget for error, design in zip(errors, designs, strict=True))


def test_the_budget_of_a_narrow_last_table_under_a_loose_bound():
    design = compile_nodes(Exponent(2.2), max_error=3, widths={1: Widths(table=7)})
    assert 3 < measure_max_error(design) <= design.error_budget


def test_codes_out_of_range_are_rejected():
    for codes in [1024, 0, 0], [0.5, 0, 0], [1, 2]:
        with pytest.raises(lutloom.InputError, match="codes must"):
            compile_nodes().model(codes)


def test_special_half_floats_give_finite_outputs():
    design = compile_nodes(in_format="half", out_format="half")
    inputs = np.array([np.nan, np.inf, -np.inf, -0.0, 6e-8, 65504], np.float16).view(np.uint16)
    results = design.output.decode(design.model(inputs.repeat(3).reshape(-1, 3))[:, 0])
    np.testing.assert_allclose(results, [0, 65504, -65504, 0, 0, 65504], rtol=0.002, atol=2e-4)
    gained = compile_nodes(Range(0, 1, 0, 1e6, False), in_format="half", out_format="half")
    all_codes = np.arange(65536).repeat(3).reshape(-1, 3)
    assert np.abs(gained.errors(all_codes)).max() <= 0.002  # subnormals count in full
    assert np.isfinite(gained.model(all_codes).astype(np.uint16).view(np.float16)).all()


@pytest.mark.slow
def test_cameras_reach_aces_in_half_floats(corpus):
    files = sorted(corpus.glob("config-aces/*/input/*_to_ACES2065-1.clf"))
    assert len(files) > 20
    for file in files:
        design = lutloom.compile(lutloom.load(file), in_bits=12, out_format="half")
        assert_within_budget(design, 10_000)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::lutloom.LutloomWarning")
@pytest.mark.parametrize("name", ["xyz_to_rgb", "log_all_styles", "lut3d_bizarre"])
def test_the_finishing_tier(corpus, name):
    look = lutloom.load(corpus / f"ocio/clf/{name}.clf")
    design = lutloom.compile(look, in_format="half", out_format="half")
    codes = read_codes(corpus / "kit/CLF_testImage.exr", design.input)
    assert np.abs(design.errors(codes[::3, ::3])).max() <= 0.002


@pytest.mark.slow
def test_real_looks_hold_the_bound(looks):
    for look, _ in looks.values():
        assert_within_budget(lutloom.compile(look))


def test_products_move_into_luts_when_multipliers_run_out():
    design = compile_nodes(CUBE, in_bits=8, out_bits=8, device="ice40-up5k")
    assert design.resources.multipliers == 8
    assert_within_budget(design)
