"""Builds `.ari` files, and provides a reference implementation written from the text of RDD 31."""

import struct

import numpy as np
from scipy.ndimage import gaussian_filter

from lutloom.gen.formats.log_c import LOG_C_PARAMETERS

DAYLIGHT_BALANCE = (1.644962, 1.0, 1.366723)
DAYLIGHT_MATRIX = np.array(
    [
        [1.176639, -0.119021, -0.057618],
        [-0.019367, 1.060570, -0.041202],
        [0.036749, -0.201922, 1.165172],
    ]
)
LINEARISATION_TABLE = np.array(
    [v if v < 1024 else ((1024 + 2 * (v % 512) + 1) << (v // 512 - 2)) - 1 for v in range(4096)]
)


def pack_alexa(codes):
    """Return 12-bit `codes` as packed words, padded to a group of eight."""
    codes = np.ravel(codes).astype(np.uint32)
    c = np.pad(codes, (0, -len(codes) % 8)).reshape(-1, 8).T
    words = [
        (c[1] << 20) | (c[0] << 8) | (c[3] >> 4),
        (c[3] << 28) | (c[2] << 16) | (c[5] << 4) | (c[4] >> 8),
        (c[4] << 24) | (c[7] << 12) | c[6],
    ]
    return np.stack(words, axis=1).ravel().astype("<u4")


def pack_mini(codes):
    """Return 12-bit `codes` as words with two codes in three bytes, the first code's low byte
    first.
    """
    codes = np.ravel(codes).astype(np.uint32)
    first, second = np.pad(codes, (0, -len(codes) % 8)).reshape(-1, 2).T
    octets = [first & 0xFF, (first >> 8) | ((second & 0xF) << 4), second >> 4]
    return np.stack(octets, axis=1).astype(np.uint8).ravel().view("<u4")


def build_ari_file(codes, *, matrix=None, cdl=None, pack=pack_alexa, **changes):
    """Return the bytes of an `.ari` frame of `codes`. `changes` overrides header fields."""
    height, width = codes.shape
    data = pack(codes).tobytes()
    fields = {
        "magic": (0x000, "4s", b"ARRI"),
        "order": (0x004, "I", 0x78563412),
        "header_size": (0x008, "I", 4096),
        "version": (0x00C, "I", 3),
        "size": (0x014, "2I", (width, height)),
        "active_area": (0x024, "4I", (0, 0, width, height)),
        "data_offset": (0x044, "I", 4096),
        "data_size": (0x048, "I", len(data)),
        "kelvin": (0x05C, "I", 5600),
        "white_balance": (0x064, "3f", DAYLIGHT_BALANCE),
        "balanced": (0x070, "I", 0),
        "exposure_index": (0x074, "I", 800),
        "squeeze": (0x0C4, "f", 0),
        "orientation": (0x0C8, "I", 0),
        "cdl_mode": (0x130, "I", 0),
        "bayer": (0x13C, "4s", b"GRBG"),
        "frame_rate": (0x1A4, "I", 0),
        "timecode": (0x1A8, "3I", (0, 0, 0)),
        "family": (0x29C, "8s", b"ALEXA"),
        "nd_filter": (0x388, "H", 0),
    }
    assert changes.keys() <= fields.keys()
    header = bytearray(4096)
    for name, (offset, format, value) in fields.items():
        value = changes.get(name, value)
        struct.pack_into(f"<{format}", header, offset, *np.array(value, object, ndmin=1))
    if matrix is not None:
        struct.pack_into("<12f", header, 0x080, *np.c_[matrix, [7, 7, 7]].flat)
    if cdl is not None:
        slope, offset, power, saturation = cdl
        struct.pack_into("<10f", header, 0x0FC, saturation, *slope, *offset, *power)
    return bytes(header) + data


def map_bayer_channels(shape, order):
    """Return the channel index of each photosite for the Bayer `order`."""
    tile = np.reshape(["RGB".index(letter) for letter in order], (2, 2))
    return np.tile(tile, (shape[0] // 2 + 1, shape[1] // 2 + 1))[: shape[0], : shape[1]]


def sample_bayer(rgb, order):
    """Return the channel of `rgb` that each photosite records."""
    return np.take_along_axis(rgb, map_bayer_channels(rgb.shape, order)[..., None], axis=2)[..., 0]


def apply_white_balance(codes, order, factors):
    """Return `codes` linearised, multiplied by `factors` and clipped."""
    gains = np.float32(factors).astype(np.float64)[map_bayer_channels(codes.shape, order)]
    max_value = 65535 if gains.min() >= 1 else np.floor((65503 - 256) * gains.min() + 0.5) + 256
    return np.minimum(
        np.floor((LINEARISATION_TABLE[codes] - 256) * gains + 0.5) + 256, max_value
    ).astype(int)


def to_log_c(sensor, matrix=DAYLIGHT_MATRIX, exposure_index=800):
    """Convert sensor RGB codes to Log C by the formulas of RDD 31."""
    cut, a, b, c, d, e, f = LOG_C_PARAMETERS[exposure_index]
    exposure = (sensor - 256) @ matrix.T / 65535 * 0.18 * exposure_index / 4
    return np.where(
        exposure > cut, c * np.log10(a * np.maximum(exposure, cut) + b) + d, e * exposure + f
    )


def simulate_exposure(scene, order="GRBG"):
    """Return the codes that a camera at 5600 K and EI 800 records for linear wide-gamut RGB."""
    sensor = scene * (65535 * 4 / (0.18 * 800)) @ np.linalg.inv(DAYLIGHT_MATRIX).T
    linear = sample_bayer(sensor / DAYLIGHT_BALANCE, order) + 256
    return np.searchsorted((LINEARISATION_TABLE[:-1] + LINEARISATION_TABLE[1:]) / 2, linear)


def simulate_photograph(image, order="GRBG"):
    """Return the codes for a scene whose light is the 8-bit sRGB `image`."""
    return simulate_exposure(decode_srgb(image) @ _SRGB_TO_WIDE_GAMUT.T, order)


def decode_srgb(image):
    v = image / 255
    return np.where(v <= 0.04045, v / 12.92, ((v + 0.055) / 1.055) ** 2.4)


def encode_srgb(light):
    v = np.clip(light, 0, 1)
    return 255 * np.where(v <= 0.0031308, v * 12.92, 1.055 * v ** (1 / 2.4) - 0.055)


def measure_demosaic_psnr(demosaic, image, white):
    """Return the PSNR of `demosaic` on an sRGB `image` in linear light, with `white` above
    black.
    """
    sites = np.rint(sample_bayer(decode_srgb(image), "GRBG") * white).astype(int) + 256
    return compute_psnr(encode_srgb((demosaic(sites, 1) - 256) / white), image)


def simulate_lens(scene, blur=0.6):
    """Return the photosites of a blurred grey `scene`.

    The scene is in units of mid grey, and has 4x4 samples per photosite.
    """
    light = gaussian_filter(scene * 65535 * 4 / 800, 4 * blur, truncate=6)
    light = light.reshape(len(scene) // 4, 4, -1, 4).mean((1, 3))
    return np.minimum(np.rint(light).astype(int) + 256, 65535)


def _compute_xyz_matrix(primaries):
    xyz = np.array([[x / y, 1, (1 - x - y) / y] for x, y in [*primaries, (0.3127, 0.3290)]]).T
    return xyz[:, :3] * np.linalg.solve(xyz[:, :3], xyz[:, 3])


_SRGB_TO_WIDE_GAMUT = np.linalg.solve(
    _compute_xyz_matrix([(0.684, 0.313), (0.221, 0.848), (0.0861, -0.102)]),
    _compute_xyz_matrix([(0.64, 0.33), (0.30, 0.60), (0.15, 0.06)]),
)


def compute_psnr(actual, expected, border=10):
    error = (np.clip(actual, 0, 255) - expected.astype(float))[border:-border, border:-border]
    return 10 * np.log10(255**2 / np.mean(error**2))
