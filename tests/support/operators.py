"""Creates one of each invertible OpenColorIO operator, with seeded parameters."""

from functools import cache

import numpy as np
import PyOpenColorIO as ocio

from lutloom.gen.ir.nodes.tables import decode_halves

# The parameters of HLG, Apple Log and Canon Log 3, in the order of the fixed functions.
HLG = [0, 0.25, 0.5, 1, 0, np.e, 0.17883277, 0.807825590164, 1, -0.07116723]
APPLE = [-0.05641088, 0.01, 2, 47.28711236, 0.05641088, 2, 0.08550479, 0.69336945, 1, 0.00964052]
CANON = [10, -0.014, 0.014, -0.36726845, 0.12783901, -14.98325, 1]
CANON += [0.36726845, 0.12240537, 14.98325, 1, 1.9754798, 0.12512219]


def create_lut1d(values, half_domain=False):
    transform = ocio.Lut1DTransform(len(values), half_domain)
    transform.setData(np.broadcast_to(values, (len(values), 3)).astype(np.float32).ravel())
    return transform


@cache
def create_all_operators(seed):
    """Return the transforms by name. Callers share them, so each sets the direction that it
    needs.
    """
    rng = np.random.default_rng(seed)

    def sample_uniform(low, high, count=3):
        return rng.uniform(low, high, count).tolist()

    def sample_rgbm(low, high):
        return ocio.GradingRGBM(*sample_uniform(low, high, 4))

    def create_primary(style):
        grade = ocio.GradingPrimary(style)
        grade.contrast, grade.gamma, grade.gain = (sample_rgbm(0.8, 1.2) for _ in range(3))
        grade.brightness, grade.exposure = sample_rgbm(-5, 5), sample_rgbm(-0.5, 0.5)
        grade.offset, grade.lift = sample_rgbm(-0.05, 0.05), sample_rgbm(-0.05, 0.05)
        grade.pivot, grade.pivotBlack, grade.pivotWhite = -0.3, 0.05, 0.9
        if seed % 2:
            grade.saturation, grade.clampBlack, grade.clampWhite = 1.2, -0.1, 1.1
        return ocio.GradingPrimaryTransform(grade, style)

    def create_curves(style, span):
        def create_spline():
            count = rng.integers(2, 8)
            points = np.cumsum(rng.uniform(0.05, 0.3, (count, 2)), axis=0)
            return ocio.GradingBSplineCurve(((points / points[-1] - 0.1) * span).ravel().tolist())

        value = ocio.GradingRGBCurve(
            create_spline(), create_spline(), create_spline(), create_spline()
        )
        return ocio.GradingRGBCurveTransform(value, style)

    def create_tone(style, zones):
        """Use a separate generator, so that the other operators' parameters do not depend on it."""
        grade, zone_rng = ocio.GradingTone(style), np.random.default_rng([seed, len(zones)])
        for name in zones:
            zone = getattr(grade, name)
            shift, width = zone_rng.uniform(-0.1, 0.1), zone.width * zone_rng.uniform(0.8, 1.1)
            setattr(
                grade,
                name,
                ocio.GradingRGBMSW(*zone_rng.uniform(0.6, 1.4, 4), zone.start + shift, width),
            )
        grade.scontrast = zone_rng.uniform(0.5, 1.5)
        return ocio.GradingToneTransform(grade, style)

    matrix = np.eye(4)
    matrix[:3, :3] += rng.uniform(-0.2, 0.2, (3, 3))
    sop = sample_uniform(0.5, 2), sample_uniform(-0.1, 0.1), sample_uniform(0.7, 1.4)
    clamped = ocio.CDLTransform(*sop, 1.2)
    clamped.setStyle(ocio.CDL_ASC)
    log = {"logSideSlope": sample_uniform(0.2, 0.3), "logSideOffset": sample_uniform(0.5, 0.7)}
    log |= {"linSideSlope": sample_uniform(2, 5), "linSideOffset": sample_uniform(0.01, 0.1)}
    rising = np.cumsum(rng.uniform(0.01, 0.1, (20, 3)), axis=0)
    half = np.nan_to_num(decode_halves(np.arange(65536)), posinf=65504, neginf=-65504)[:, None]
    fixed = {
        "PQ": (ocio.FIXED_FUNCTION_LIN_TO_PQ, []),
        "HLG": (ocio.FIXED_FUNCTION_LIN_TO_GAMMA_LOG, HLG),
        "Apple Log": (ocio.FIXED_FUNCTION_LIN_TO_GAMMA_LOG, APPLE),
        "Canon Log 3": (ocio.FIXED_FUNCTION_LIN_TO_DOUBLE_LOG, CANON),
    }
    return {
        "matrix": ocio.MatrixTransform(matrix.ravel(), [*sample_uniform(-0.1, 0.1), 0]),
        "range": ocio.RangeTransform(0.1, 0.9, -0.2, 1.3),
        "floor": ocio.RangeTransform(minInValue=0.25, minOutValue=0.25),
        "CDL": ocio.CDLTransform(*sop, 1.2),
        "clamped CDL": clamped,
        **{
            f"power, {style.name}": ocio.ExponentTransform(sample_uniform(1.5, 2.6, 4), style)
            for style in (ocio.NEGATIVE_CLAMP, ocio.NEGATIVE_MIRROR, ocio.NEGATIVE_PASS_THRU)
        },
        **{
            f"toe, {style.name}": ocio.ExponentWithLinearTransform(
                sample_uniform(2, 2.6, 4), sample_uniform(0.05, 0.1, 4), style
            )
            for style in (ocio.NEGATIVE_LINEAR, ocio.NEGATIVE_MIRROR)
        },
        "log": ocio.LogTransform(10),
        "affine log": ocio.LogAffineTransform(**log),
        "camera log": ocio.LogCameraTransform(sample_uniform(0.01, 0.05), base=10, **log),
        "camera log, own slope": ocio.LogCameraTransform([0.02] * 3, linearSlope=[9] * 3, **log),
        "table": create_lut1d(rising),
        "falling table": create_lut1d(1 - rising),
        "table with flat spots": create_lut1d(np.round(rising * 6) / 6),
        "falling table with flat spots": create_lut1d(1 - np.round(rising * 6) / 6),
        "table that turns back": create_lut1d(rising + rng.uniform(-0.1, 0.1, (20, 3))),
        "half table": create_lut1d(np.arcsinh(half * sample_uniform(2, 5)) / 3 + 0.1, True),
        "falling half table": create_lut1d(-np.arcsinh(half * 3), True),
        **{name: ocio.FixedFunctionTransform(*arguments) for name, arguments in fixed.items()},
        **{
            style.name: ocio.ExposureContrastTransform(
                style, *sample_uniform(-1, 1, 1), *sample_uniform(0.8, 1.2, 2), 0.2
            )
            for style in ocio.ExposureContrastStyle.__members__.values()
        },
        **{f"primary, {s.name}": create_primary(s) for s in ocio.GradingStyle.__members__.values()},
        "log tone": create_tone(
            ocio.GRADING_LOG, ["blacks", "shadows", "midtones", "highlights", "whites"]
        ),
        "linear tone": create_tone(ocio.GRADING_LIN, ["shadows", "midtones"]),
        "log curves": create_curves(ocio.GRADING_LOG, 1),
        "linear curves": create_curves(ocio.GRADING_LIN, 4),
    }
