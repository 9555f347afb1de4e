from dataclasses import replace

import numpy as np
import pytest

import lutloom
from lutloom.gen.formulas.surround import Surround
from lutloom.gen.ir.nodes import LUT3D, Exponent, Range
from lutloom.gen.ir.nodes.tables import create_identity_lattice
from lutloom.hw.stages.cube import CubeStage
from lutloom.hw.stages.curve import CurveStage
from lutloom.sim.testbench.coverage import find_covering_pixels
from support.scripts import ROOT, import_bench_script
from support.small_designs import LOOKS, compile_small_design, list_all_inputs


@pytest.mark.slow
@pytest.mark.parametrize("method", ["tetrahedral", "trilinear"])
def test_a_change_to_any_cube_entry_is_detected_behind_a_steep_shaper(method):
    table = 0.1 + 0.8 * create_identity_lattice(5)[..., ::-1] ** 1.5
    design = lutloom.compile(lutloom.ProcessList([Exponent(0.2), LUT3D(table, method)]))
    pixels = find_covering_pixels(design)
    *earlier_stages, cube = (stage for stage in design.plan.stages if not stage.reads_input)
    assert isinstance(cube, CubeStage)
    inputs = list(replace(design.plan, stages=tuple(earlier_stages)).model(pixels).T)
    for entry in np.ndindex(cube.lattice.shape[:3]):
        lattice = cube.lattice.copy()
        lattice[(*entry, 1)] ^= 1 << (cube.spans[1].bits - 7)
        changed = replace(cube, lattice=lattice).model(inputs)
        assert not np.array_equal(changed, cube.model(inputs)), entry


@pytest.mark.slow
def test_every_segment_that_any_input_reaches_is_read():
    design = lutloom.compile(lutloom.ProcessList([*LOOKS["matrix"], Exponent(0.4)]), in_bits=8)
    *earlier_stages, curve = design.plan.stages
    assert isinstance(curve, CurveStage)

    def collect_segments(pixels):
        inputs = replace(design.plan, stages=tuple(earlier_stages)).model(pixels).T
        return [
            set(np.unique(c.segments.model(x))) for c, x in zip(curve.channels, inputs, strict=True)
        ]

    dark = list_all_inputs(compile_small_design("matrix"))  # where the segments are shortest
    random_pixels = np.random.default_rng(1).integers(0, 256, (500_000, 3))
    covered_segments = collect_segments(find_covering_pixels(design))
    assert all(
        map(set.issubset, collect_segments(np.vstack([dark, random_pixels])), covered_segments)
    )


FAULT_INJECTION_LOOKS = {
    "cube": [LUT3D((1.3 * create_identity_lattice(17)[..., ::-1] ** 1.5 - 0.1).clip(0, 1))],
    "curve": [Exponent(2.2), Range(0, 1, -0.2, 1.5), *LOOKS["matrix"], Exponent(0.5)],
    "formula": [Range(0, 1, 0.1, 0.9), Surround(0.8, (0.26, 0.68, 0.06), 1e-4)],
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", FAULT_INJECTION_LOOKS)
def test_flipped_bits_are_detected(kind, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "bench")
    look = lutloom.ProcessList(FAULT_INJECTION_LOOKS[kind])
    design = lutloom.compile(look, in_bits=8, compress_cubes=True, certify=False)
    results = import_bench_script("faults").measure_faults(
        design, kind, find_covering_pixels(design), 100, 1 << 17
    )
    fault_sizes, detected = results.T
    assert np.count_nonzero(fault_sizes) > 50
    assert detected[fault_sizes > 1].all() and detected[fault_sizes > 0].mean() >= 0.95


def test_a_first_table_is_read_at_every_code():
    pixels = find_covering_pixels(compile_small_design("folded"))
    assert all(set(channel) == set(range(32)) for channel in pixels.T)
