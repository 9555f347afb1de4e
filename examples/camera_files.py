"""Writes substitutes for a camera maker's LUT and a camera's frame into the current directory.

camera.cube is a 1D LUT from Log C to video, and frame.png is a Log C still of lit spheres.
"""

import sys
from pathlib import Path

import numpy as np
import OpenImageIO as oiio

import lutloom

LUT_ENTRIES = 256
WIDTH, HEIGHT, RADIUS = 480, 160, 34
# Reflectances in ARRI Wide Gamut: skin, red, yellow, green, blue and grey.
COLOURS = [
    (0.40, 0.29, 0.20),
    (0.25, 0.08, 0.04),
    (0.56, 0.52, 0.14),
    (0.12, 0.24, 0.10),
    (0.06, 0.09, 0.26),
    (0.18, 0.18, 0.18),
]
LIGHT = np.array([-0.5, -0.6, 0.62])  # from the upper left, in front
WEDGE_ROWS, WEDGE_STOPS = 32, np.arange(-6, 7)  # around 18% grey
LOG_C_EI_800 = lutloom.Log(
    "cameraLinToLog",
    base=10,
    lin_side_break=0.010591,
    lin_side_slope=5.555556,
    lin_side_offset=0.052272,
    log_side_slope=0.247190,
    log_side_offset=0.385537,
)


def render_scene() -> np.ndarray:
    """Return a linear-light image of glossy spheres before a grey wall, above a wedge in whole
    stops.
    """
    y, x = np.mgrid[:HEIGHT, :WIDTH] + 0.5
    light = np.repeat(0.03 + 0.06 * y[..., None] / HEIGHT, 3, axis=-1)
    for index, colour in enumerate(COLOURS):
        offset_x = (x - (index + 0.5) * WIDTH / len(COLOURS)) / RADIUS
        offset_y = (y - (HEIGHT - WEDGE_ROWS) / 2) / RADIUS
        distance = np.hypot(offset_x, offset_y)
        normal = np.dstack([offset_x, offset_y, np.sqrt((1 - distance**2).clip(0))])
        facing = (normal @ LIGHT).clip(0, 1)[..., None]
        sphere = np.array(colour) * (0.12 + 1.4 * facing) + 3 * facing**150
        coverage = ((1 - distance) * RADIUS).clip(0, 1)[..., None]  # softens the edge
        light += coverage * (sphere - light)
    stops = WEDGE_STOPS[np.arange(WIDTH) * len(WEDGE_STOPS) // WIDTH]
    light[-WEDGE_ROWS:] = 0.18 * 2.0 ** stops[:, None]
    return light


def generate_camera_lut() -> str:
    """Return the built-in rendering's response to greys, as the text of a 1D .cube file."""
    greys = np.linspace(0, 1, LUT_ENTRIES)[:, None].repeat(3, axis=1)
    rows = (f"{r:.6f} {g:.6f} {b:.6f}\n" for r, g, b in lutloom.load("builtin:logc-rec709")(greys))
    return f'TITLE "Log C to video"\nLUT_1D_SIZE {LUT_ENTRIES}\n' + "".join(rows)


if __name__ == "__main__":
    Path("camera.cube").write_text(generate_camera_lut())
    log_c = lutloom.ProcessList([LOG_C_EI_800])(render_scene())
    frame = oiio.ImageBuf(np.ascontiguousarray(log_c, np.float32))
    if not frame.write("frame.png", "uint16"):
        sys.exit(frame.geterror())
