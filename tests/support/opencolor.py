"""Uses OpenColorIO as an independent reader of the same files."""

import numpy as np
import PyOpenColorIO as ocio

ocio.SetLoggingLevel(ocio.LOGGING_LEVEL_NONE)
OcioError = ocio.Exception


def apply_file(path, pixels, *, correction="", clamp=True):
    """Apply the file to `pixels` in float32, with lutloom's defaults for clamping and
    interpolation.
    """
    ocio.ClearAllCaches()  # files are cached by name
    config = ocio.Config.CreateRaw()
    config.setProcessorCacheFlags(ocio.PROCESSOR_CACHE_OFF)
    config.setWorkingDir(str(path.parent))
    transform = ocio.FileTransform(str(path), cccId=correction)
    transform.setCDLStyle(ocio.CDL_ASC if clamp else ocio.CDL_NO_CLAMP)
    if path.suffix not in (".clf", ".ctf", ".xml"):
        transform.setInterpolation(ocio.INTERP_BEST)
    return apply_transform(transform, pixels, config)


def apply_transform(transform, pixels, config=None):
    """Apply `transform` to `pixels` in float32, with no optimisation."""
    config = config or ocio.Config.CreateRaw()
    result = np.array(pixels, dtype=np.float32)
    processor = config.getProcessor(transform)
    processor.getOptimizedCPUProcessor(ocio.OPTIMIZATION_NONE).applyRGB(result)
    return result


def measure_relative_error(actual, expected, percentile=99.9):
    """Return a percentile of the error, relative to the larger of the value's magnitude and 1."""
    return np.percentile(np.abs(actual - expected) / np.maximum(np.abs(actual), 1), percentile)


def generate_pixels(count=20_000, low=0.0, high=1.0):
    """Return seeded random pixels that are exact in float32."""
    return np.random.default_rng(7).uniform(low, high, (count, 3)).astype(np.float32)
