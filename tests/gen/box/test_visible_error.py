"""Tests `max_delta_e` on a small formula, whose pure power has large but invisible errors."""

import json
from dataclasses import replace

import numpy as np
import pytest

import lutloom
from lutloom.gen.box.fixed_fit import insert_core_plan
from lutloom.gen.box.shape import BoxShape
from lutloom.gen.formulas.displays import DISPLAYS
from lutloom.gen.formulas.surround import Surround
from lutloom.gen.ir.stimulus import run_error_search
from lutloom.live.fitting import fit_look
from lutloom.live.serve.fit_request import DeltaEOptions, FitRequest, run_fit

pytestmark = pytest.mark.slow

VIEW = lutloom.ProcessList(
    [
        lutloom.Exponent(2.2),
        Surround.make_dark_to_dim(),
        lutloom.Matrix(np.eye(3) * 1.3 - 0.1),
        lutloom.Exponent(1 / 4),
    ]
)
GRADE = lutloom.ProcessList([lutloom.CDL(slope=(1.1, 1, 0.9), offset=0.02)])
CURVE_SHAPE = BoxShape.parse("curve")


def create_crosstalk(gain):
    """Return a look that a curve cannot hold: blue falls with red, most of all near its black."""
    matrix = lutloom.Matrix([[1, 0, 0], [0, 1, 0], [-gain, 0, 1 + gain]])
    return lutloom.ProcessList([lutloom.Exponent(2.4), matrix, lutloom.Exponent(1 / 2.4)])


def find_delta_e_over_one_code(design):
    """Return the largest Delta E on Rec.1886 of the pixels over one code that a search finds."""
    outliers = []

    def compute_errors(codes):
        errors = np.abs(design.errors(codes)).max(axis=1)
        outliers.append(codes[errors > 1])
        return errors

    list(run_error_search(design.input, compute_errors, 400_000, seed=5))
    codes = np.vstack(outliers)
    outputs = design.output.decode(design.model(codes))
    return DISPLAYS["rec1886"].compute_delta_e(outputs, design.reference(codes)).max()


@pytest.fixture(scope="module")
def box():
    options = {"max_delta_e": 1, "display": "rec1886"}
    return lutloom.compile_box(fixed=VIEW, shape="curve", device="ecp5-25f", **options)


def test_a_load_defaults_to_the_limit_of_the_box(box):
    shape = BoxShape.from_description(box.contents.description)
    assert shape.fixed == box.shape.fixed
    loaded, _ = fit_look(GRADE + VIEW, shape, 1, None)
    assert (loaded.display, loaded.max_delta_e) == ("rec1886", 1)
    assert loaded.max_error > 1
    design = insert_core_plan(loaded.design, box.fixed_core_plan)
    assert find_delta_e_over_one_code(design) <= loaded.max_delta_e_itp <= 1

    with pytest.raises(lutloom.FitError, match=r"Delta E ITP on rec1886, of 0\.1 allowed"):
        fit_look(GRADE + VIEW, shape, 1, None, max_delta_e=0.1)
    with pytest.raises(lutloom.FitError, match="on pq is unknown"):
        fit_look(GRADE + VIEW, shape, 1, None, display="pq")


def test_a_box_without_the_record_stays_strict(box):
    shape = replace(box.shape, fixed=replace(box.shape.fixed, outliers=None))
    with pytest.raises(lutloom.FitError, match="the fixed look alone takes"):
        fit_look(VIEW, shape, 1, None)


def test_a_load_file_keeps_its_visible_error(box, cli, tmp_path):
    lutloom.build_box(box, tmp_path)
    manifest, path = tmp_path / "manifest.json", tmp_path / "look.bin"
    assert 0 < json.loads(manifest.read_text())["max_delta_e_itp"] <= 1
    loaded = lutloom.write_load_file(GRADE + VIEW, path, manifest=manifest)
    assert lutloom.read_load_file(path).max_delta_e_itp == loaded.max_delta_e_itp > 0.1
    # The file is checked first, so the missing port is reported only if the file passes.
    arguments = "load", path, "--port", tmp_path / "no-port"
    for options in [], ["--max-error", 1], ["--max-delta-e", 2]:
        assert "no-port" in cli(*arguments, *options).err
    for options in ["--max-error", 0.9], ["--max-delta-e", 0.1]:
        assert "over the bound" in cli(*arguments, *options).err


@pytest.mark.parametrize(("gain", "is_invisible"), [(2e-5, True), (0.05, False)])
def test_the_option_is_suggested_only_where_it_passes(gain, is_invisible):
    look = create_crosstalk(gain)
    with pytest.raises(lutloom.FitError, match="Delta E ITP on rec1886") as rejection:
        fit_look(look, CURVE_SHAPE, 1, None, display="rec1886")
    assert ("max_delta_e=1 would work" in str(rejection.value)) == is_invisible

    request = FitRequest(look, CURVE_SHAPE, None, 1, False, [], {}, DeltaEOptions(1, "rec1886"))
    outcome = run_fit(request)
    if is_invisible:
        loaded = outcome.loaded
        assert find_delta_e_over_one_code(loaded.design) <= loaded.max_delta_e_itp <= 1
        assert 0 < loaded.typical_delta_e_itp < 0.5
    else:
        assert outcome.figures.max_delta_e_itp > 1
        assert "needs --display" in run_fit(replace(request, delta_e=DeltaEOptions(1))).message


def test_certifying_stores_no_exception_for_an_invisible_error():
    options = {"in_bits": 8, "certify": True, "display": "rec1886"}
    strict = lutloom.compile(VIEW, **options)
    design = lutloom.compile(VIEW, max_delta_e=1, **options)
    assert strict.error_budget <= 1 < design.error_budget
    assert design.error_basis == "exhaustive"
    assert len(design.exceptions) < len(strict.exceptions)
    assert strict.max_delta_e_itp == 0
    assert find_delta_e_over_one_code(design) <= design.max_delta_e_itp <= 1
