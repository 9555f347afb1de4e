import numpy as np
import PyOpenColorIO as ocio
import pytest

import lutloom
from lutloom import LUT3D, ProcessList
from lutloom.gen.box.fit import fit_box
from lutloom.gen.box.shape import BoxShape
from lutloom.gen.compiler.guard import check_budget
from lutloom.gen.ir.nodes import InverseLUT3D
from lutloom.gen.ir.nodes.tables import create_identity_lattice
from support import opencolor
from support.looks import CASES

PIXELS = opencolor.generate_pixels(2000, -0.1, 1.1)
MIX = np.eye(3) * 0.7 + 0.1
INVERSE_PRINT_LOOK = f"{CASES}/inverse_cube/config.ocio#print -> plate"
TABLES = {
    "narrow": create_identity_lattice(9) ** 1.8 @ MIX * 0.9 + 0.03,
    "clipping": (create_identity_lattice(9) @ np.linalg.inv(MIX)).clip(0, 1),
    "negative": 1 - create_identity_lattice(2) @ MIX,
}


@pytest.mark.parametrize("name", TABLES)
def test_the_inverse_round_trips_and_matches_opencolorio_out_of_gamut(name):
    table = TABLES[name]
    forward, inverse = ProcessList([LUT3D(table)]), ProcessList([InverseLUT3D(LUT3D(table))])
    np.testing.assert_allclose(forward(inverse(forward(PIXELS))), forward(PIXELS), atol=1e-8)
    transform = ocio.Lut3DTransform(len(table), direction=ocio.TRANSFORM_DIR_INVERSE)
    transform.setData(table.astype(np.float32).ravel())
    inside = PIXELS.clip(0.01, 0.99)
    assert (
        opencolor.measure_relative_error(
            inverse(inside), opencolor.apply_transform(transform, inside), 99
        )
        < 1e-4
    )


def test_a_table_with_no_volume_gives_its_nearest_point():
    grey = LUT3D(create_identity_lattice(3) @ np.full((3, 3), 1 / 3))
    assert ProcessList([InverseLUT3D(grey), grey])([0.5, 0.49, 0.52]) == pytest.approx([0.5] * 3)


@pytest.mark.slow
def test_a_core_and_a_box_sample_the_inverse_and_report_the_loss():
    look = lutloom.load(INVERSE_PRINT_LOOK)
    design = lutloom.compile(look, cube_size=9)
    check_budget(design)
    assert design.look is look and "inverse cube, sampled at 9 points" in design.notes[0]
    error_budget = design.error_budget
    measured_error = np.abs(
        design.errors(np.random.default_rng(1).integers(0, 1024, (5000, 3)))
    ).max()
    assert error_budget / 2 < measured_error < error_budget * 2
    fit = fit_box(look, BoxShape.parse("curve,cube9,curve", 10, 10, None))
    assert fit.sampled and fit.error > error_budget / 2 and "inverse cube" in fit.design.notes[0]


@pytest.mark.slow
def test_saving_as_clf_samples_a_cube_and_warns(tmp_path, monkeypatch):
    monkeypatch.setattr("lutloom.gen.formats.writer.rewrite._INVERSE_POINTS", 17)
    look = ProcessList([InverseLUT3D(LUT3D(TABLES["negative"]))])
    with pytest.warns(match=r"no inverse cube, so it is approximated|the whole chain"):
        lutloom.save(look, tmp_path / "a.clf")
    assert (
        opencolor.measure_relative_error(lutloom.load(tmp_path / "a.clf")(PIXELS), look(PIXELS), 50)
        < 1e-6
    )
