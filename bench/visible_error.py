"""Checks `--max-delta-e 1` on a box with a fixed ACES 2.0 view, behind a camera and a live CDL.

For each grade it searches the box's bit-exact model for a pixel that is over both one code and
1 Delta E ITP. Delta E comes from colour-science, not from lutloom. The HDR view must be rejected.
The script exits with 1 if either check fails.
"""

import argparse
import sys
import time
import warnings

import aces
import numpy as np

import lutloom
from lutloom.gen.box.fixed_fit import insert_core_plan
from lutloom.gen.box.shape import BoxShape
from lutloom.gen.ir.stimulus import run_error_search
from lutloom.live.fitting import fit_look

with warnings.catch_warnings(action="ignore"):
    import colour

FULL_SCALE, PEAK_NITS, MAX_ERROR, MAX_DELTA_E = 1023, 100, 1, 1
SDR_VIEW = f"{aces.ACES2}ACEScct -> {aces.REC1886} -> {aces.SDR}"
HDR_VIEW = aces.LOOKS["aces2-pq"].replace("ARRI LogC4", "ACEScct")
GRADES = {
    "neutral": {},
    "warm": {"slope": (1.08, 1, 0.9), "offset": (0.01, 0, -0.02), "saturation": 1.1},
    "dark": {"slope": 0.6, "offset": -0.05, "power": 1.3},
    "saturated": {"power": (0.8, 0.9, 1.1), "saturation": 1.8},
    "flat": {"slope": 0.4, "offset": 0.1, "saturation": 0.7},
    "clamped": {"slope": 1.4, "offset": -0.15, "power": 0.7, "saturation": 1.3, "style": "Fwd"},
}


def compute_delta_e(rgb: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Return colour-science's Delta E ITP between two arrays of R'G'B' on a Rec.1886 display."""
    nits = colour.models.eotf_BT1886(np.stack([rgb, reference]), L_B=0, L_W=PEAK_NITS)
    rec2020 = colour.RGB_to_RGB(nits, "ITU-R BT.709", "ITU-R BT.2020", None)
    return colour.difference.delta_E_ITP(*colour.RGB_to_ICtCp(rec2020, "ITU-R BT.2100-2 PQ"))


def search_design(design: lutloom.Design, pixel_count: int, seed: int) -> tuple[int, float, float]:
    """Return the number of pixels found over `MAX_ERROR`, and their largest error and Delta E."""
    outliers = {}

    def compute_scores(codes: np.ndarray) -> np.ndarray:
        outputs, reference = design.model(codes), design.reference(codes).clip(0, 1)
        errors = np.abs(outputs - reference * FULL_SCALE).max(axis=1)
        delta_e, is_over = np.zeros(len(codes)), errors > MAX_ERROR
        if is_over.any():
            delta_e[is_over] = compute_delta_e(outputs[is_over] / FULL_SCALE, reference[is_over])
        for index in np.flatnonzero(is_over):
            outliers[tuple(codes[index])] = errors[index], delta_e[index]
        return np.array([errors, np.minimum(errors, MAX_ERROR) + delta_e])

    for _ in run_error_search(design.input, compute_scores, pixel_count, seed):
        pass
    return len(outliers), *np.max([(0, 0), *outliers.values()], axis=0)


def compile_fixed_box(view: lutloom.ProcessList) -> lutloom.BoxDesign:
    return lutloom.compile_box(
        fixed=view, board="ulx3s-85f", max_delta_e=MAX_DELTA_E, freq_mhz=74.25
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pixels", type=int, default=10_000_000, help="for each grade")
    pixel_count = parser.parse_args().pixels
    camera, view = lutloom.load(aces.CAMERA), lutloom.load(SDR_VIEW)
    box = compile_fixed_box(view)
    shape, passed = BoxShape.from_description(box.contents.description), True
    print(f"{box.resources}\n")
    print("| Grade | Fit, CPU ms | Stated codes | Found | Pixels over | Stated Delta E | Found |")
    print("|---|" + "--:|" * 6)
    for seed, (name, grade) in enumerate(GRADES.items()):
        look = camera + lutloom.ProcessList([lutloom.CDL(**{"style": "FwdNoClamp"} | grade)]) + view
        start_s = time.process_time()
        loaded, _ = fit_look(look, shape, MAX_ERROR, None)  # The limit comes from the description.
        fit_ms = 1000 * (time.process_time() - start_s)
        design = insert_core_plan(loaded.design, box.fixed_core_plan)
        outlier_count, error, delta_e = search_design(design, pixel_count, seed)
        passed &= delta_e <= loaded.max_delta_e_itp <= MAX_DELTA_E and error <= loaded.max_error
        print(
            f"| {name} | {fit_ms:.0f} | {loaded.max_error:.1f} | {error:.1f} | {outlier_count:,} | "
            f"{loaded.max_delta_e_itp:.2f} | {delta_e:.2f} |",
            flush=True,
        )
    try:
        compile_fixed_box(lutloom.load(HDR_VIEW))
        passed = False
        print("\nThe HDR view was accepted.")
    except lutloom.FitError as rejection:
        print(f"\nThe HDR view is rejected: {rejection.args[0]}")
    sys.exit(not passed)


if __name__ == "__main__":
    main()
