"""A design's stated error is that of the whole design against the look that the user gave."""

import json
import re

import numpy as np
import pytest

import lutloom
from lutloom import LUT3D, Exponent, Matrix, ProcessList
from lutloom.gen.compiler import failures, suggestions
from lutloom.gen.emit.files import build_manifest
from lutloom.gen.formulas.gamut_compression import GamutCompression
from lutloom.gen.ir import node_inputs
from lutloom.gen.ir.formula import where
from lutloom.gen.ir.nodes import InverseLUT3D
from lutloom.gen.ir.nodes.tables import create_identity_lattice
from lutloom.gen.ir.stimulus import generate_stimulus
from lutloom.live.fitting import fit_look
from support.formulas import create_formula_look

MIX = np.eye(3) * 0.7 + 0.1
INVERSE = ProcessList([InverseLUT3D(LUT3D(create_identity_lattice(3) ** 2 @ MIX * 0.9 + 0.03))])
STEEP_CUBE = ProcessList(
    [LUT3D((create_identity_lattice(9) @ np.linalg.inv(MIX)).clip(0, 1) ** 0.5)]
)


def get_worst_error(design, pixel_count=30_000):
    return np.abs(design.errors(generate_stimulus(design.input, pixel_count, seed=9))).max()


@pytest.mark.slow
def test_an_inverse_cube_over_the_bound_is_rejected_with_options_that_work():
    with pytest.raises(lutloom.FitError, match=r"inverse cube.*max_error=1:.*sampled") as error:
        lutloom.compile(INVERSE)
    bound = float(re.search(r"max_error=(\S+) would work", str(error.value))[1])
    size = int(re.search(r"cube_size=(\d+) would work", str(error.value))[1])

    design = lutloom.compile(INVERSE, max_error=bound)
    assert 5 < get_worst_error(design) <= design.error_budget <= design.bound == bound
    assert design.error_basis == "measured"
    design = lutloom.compile(INVERSE, cube_size=size)
    assert get_worst_error(design) <= design.error_budget <= bound
    assert design.stage_budget <= design.bound == 1


@pytest.mark.slow
def test_an_inverse_cube_within_the_bound_compiles_but_is_not_proved():
    look = ProcessList([InverseLUT3D(LUT3D(create_identity_lattice(2) * 1.5 - 0.25))])
    design = lutloom.compile(look, in_bits=8, out_bits=8)
    assert get_worst_error(design) <= design.error_budget <= 1
    assert design.error_basis == "measured" and "not proved" in str(design)


@pytest.mark.slow
def test_the_bound_suggested_for_formulas_also_covers_the_loss_of_an_inverse_cube(monkeypatch):
    def compute_small_jump(red, green, _):
        return [where(red * red < 0.37 * green + 0.01, red * green, red * green * 0.96), green, red]

    monkeypatch.setattr(suggestions, "TIMEOUT_S", 600)
    monkeypatch.setattr(node_inputs, "MAX_NODES_PER_CUBE", 1000)  # No node is an outlier.
    monkeypatch.setattr(failures, "BOUND_FACTORS", (9.5, 16))
    monkeypatch.setattr(suggestions, "get_max_cube_size", lambda _: 0)
    look = create_formula_look(compute_small_jump) + ProcessList(
        [InverseLUT3D(LUT3D(create_identity_lattice(2) * 0.9 + 0.05))]
    )
    with pytest.raises(lutloom.FitError, match=r"cannot meet max_error=5: .*inverse") as error:
        lutloom.compile(look, in_bits=14, out_bits=8, max_error=5)
    bound = float(re.search(r"max_error=(\S+) would work", str(error.value))[1])
    design = lutloom.compile(look, in_bits=14, out_bits=8, max_error=bound)
    assert get_worst_error(design) <= design.error_budget <= bound


@pytest.mark.slow
def test_a_resampled_cube_states_its_distance_from_the_look(tmp_path):
    design = lutloom.compile(STEEP_CUBE, in_bits=8, out_bits=8, cube_size=4)
    planes = (np.mgrid[red : red + 1, :256, :256].reshape(3, -1).T for red in range(256))
    exhaustive = max(np.abs(design.errors(codes)).max() for codes in planes)
    assert 20 < exhaustive <= design.error_budget <= 1.05 * exhaustive + 1.6

    lutloom.build(design, tmp_path)
    fields = json.loads((tmp_path / "manifest.json").read_text())
    assert fields["error_basis"] == "measured"
    assert fields["error_budget"] == pytest.approx(design.error_budget, abs=1e-5)


def test_a_half_float_output_counts_the_loss_as_a_relative_error():
    design = lutloom.compile(STEEP_CUBE, out_format="half", cube_size=4)
    worst = get_worst_error(design)
    assert 0.1 < worst <= design.error_budget < 1.3 * worst


def test_a_cube_size_that_changes_nothing_leaves_the_design_proved():
    design = lutloom.compile(STEEP_CUBE, cube_size=9)
    assert design.error_basis == "proved" and design.error_budget <= 1 and not design.notes


@pytest.mark.slow
def test_a_box_that_approximates_its_look_states_the_whole_error():
    box = lutloom.compile_box(STEEP_CUBE, shape="curve,cube5,curve", max_error=500)
    graded = ProcessList([lutloom.CDL(1.1)]) + STEEP_CUBE
    loaded, _ = fit_look(graded, box.shape, 500, None)
    assert loaded.max_error == loaded.design.error_budget
    for design in box.fit.design, loaded.design:
        assert 20 < get_worst_error(design) <= design.error_budget
        assert build_manifest(design)["error_basis"] == "measured"


@pytest.mark.slow
def test_formulas_are_widened_until_their_measured_error_meets_the_bound():
    """Eight halvings of the tolerance leave the first of these inputs 2 codes off."""
    to_rec709 = [
        [1.70505, -0.62179, -0.08326],
        [-0.13026, 1.14080, -0.01055],
        [-0.02400, -0.12897, 1.15297],
    ]
    compression = GamutCompression((1.147, 1.264, 1.312), (0.815, 0.803, 0.88), 1.2)
    look = ProcessList([Exponent(2.2), compression, Matrix(to_rec709), Exponent(1 / 2.4)])
    design = lutloom.compile(look, in_bits=12, out_bits=12)
    assert np.abs(design.errors([[1691, 2283, 3848]])).max() <= design.error_budget < 1
    assert get_worst_error(design) <= design.error_budget
