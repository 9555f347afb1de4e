"""Tests the default boxes whose signals are Y'CbCr."""

import numpy as np

import lutloom
from lutloom.gen.box.shape import BoxShape
from lutloom.gen.ir.nodes.tables import create_identity_lattice
from lutloom.live.fitting import fit_look, suggest_boxes

ACES = "ocio://studio-config-latest#"


def test_the_85f_holds_a_camera_a_whole_grade_and_a_cube_after_ycbcr():
    video = lutloom.Video(in_signal="ycbcr709", out_signal="ycbcr709")
    box = lutloom.compile_box(board="ulx3s-85f", video=video)
    assert box.resources.multipliers <= 156 and box.resources.brams <= 208
    cube = lutloom.LUT3D(np.sin(1.5 * create_identity_lattice(33)[..., ::-1]))
    grade = lutloom.ProcessList([lutloom.CDL(1.1, 0.02, 1.2, 1.3), cube])
    shape = BoxShape.from_description(box.contents.description)
    look = lutloom.load(f"{ACES}ARRI LogC4 -> ACEScct") + grade
    loaded, _ = fit_look(look, shape, 1, video)
    codes = np.random.default_rng(0).integers(0, 1024, (20_000, 3))
    assert not loaded.design.notes and np.abs(loaded.design.errors(codes)).max() <= 1
    suggestion = next(suggest_boxes(look, BoxShape.parse("curve"), 1, video))
    assert 'shape="matrix,curve,matrix,curve,matrix,curve,cube33,curve' in suggestion
