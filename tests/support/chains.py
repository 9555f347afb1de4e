"""Generates seeded random chains of every kind of node."""

import numpy as np

from lutloom.gen.formulas.aces1 import Glow, RedModifier
from lutloom.gen.formulas.surround import Surround
from lutloom.gen.ir.nodes import CDL, LUT1D, LUT3D, Exponent, Log, Matrix, Range, Spline
from lutloom.gen.ir.nodes.exponent import STYLES
from lutloom.gen.ir.nodes.tables import create_identity_lattice, decode_halves
from lutloom.gen.ir.processlist import ProcessList


def create_random_matrix(rng):
    return Matrix(np.eye(3) + rng.uniform(-0.35, 0.35, (3, 3)), rng.uniform(-0.1, 0.1, 3))


def create_random_range(rng):
    low, high = rng.uniform(-0.1, 0.3, 2), rng.uniform(0.7, 1.2, 2)
    if rng.random() < 0.2:
        return Range(min_in=low[0], min_out=low[0])
    return Range(low[0], high[0], low[1], high[1], clamp=bool(rng.random() < 0.6))


def create_random_cdl(rng):
    power = rng.uniform(0.6, 1.6, 3) if rng.random() < 0.7 else 1.0
    style = rng.choice(["Fwd", "Rev", "FwdNoClamp", "RevNoClamp"])
    slope, offset = rng.uniform(0.7, 1.4, 3), rng.uniform(-0.15, 0.15, 3)
    return CDL(slope, offset, power, rng.uniform(0.5, 1.5), style)


def create_random_exponent(rng):
    style = rng.choice(STYLES)
    offset = rng.uniform(0.02, 0.15) if style.startswith("mon") else 0.0
    return Exponent(rng.uniform(1.2, 2.6, rng.choice([1, 3])), offset, style)


def create_random_log(rng):
    style = rng.choice(["linToLog", "logToLin", "cameraLinToLog", "cameraLogToLin"])
    toe = {"lin_side_break": rng.uniform(0.005, 0.02)} if style.startswith("camera") else {}
    return Log(
        style,
        base=10,
        log_side_slope=rng.uniform(0.25, 0.6),
        log_side_offset=rng.uniform(0.4, 0.8),
        lin_side_slope=rng.uniform(1, 5),
        lin_side_offset=rng.uniform(0.02, 0.08),
        **toe,
    )


def create_random_lut1d(rng):
    if rng.random() < 0.15:
        x = np.nan_to_num(decode_halves(np.arange(65536)), posinf=65504, neginf=-65504)
        return LUT1D(np.tanh(rng.uniform(0.8, 2) * x), half_domain=True)
    size = rng.choice([2, 3, 6, 17, 100, 1024])
    x = np.linspace(0, 1, size)[:, None]
    ripple = 0.08 * np.sin(rng.uniform(2, 20, 3) * x)  # not monotone
    return LUT1D((x ** rng.uniform(0.6, 1.8) + ripple)[:, : rng.choice([1, 3])])


def create_random_spline(rng):
    x = np.cumsum(rng.uniform(0.05, 0.4, 6)) - 0.2
    return Spline([(x, np.sort(rng.random(6)))], rng.choice(["linear", "cinespace", "pchip"]))


def create_random_cube(rng, sizes=None, interpolation=None):
    sizes = sizes or rng.choice([2, 3, 4, 5, 6, 8, 9, 12, 16, 17], rng.choice([1, 1, 1, 3]))
    points = create_identity_lattice(*sizes)
    table = points + 0.15 * np.sin(points @ rng.uniform(-4, 4, (3, 3)))
    table += rng.uniform(-0.3, 0.3, table.shape) / max(sizes)
    return LUT3D(table, interpolation or rng.choice(["tetrahedral", "trilinear"]))


NODE_FACTORIES = [
    create_random_matrix,
    create_random_range,
    create_random_cdl,
    create_random_exponent,
    create_random_log,
    create_random_lut1d,
    create_random_spline,
    create_random_cube,
]


def create_random_look(seed, max_node_count=4):
    rng = np.random.default_rng(seed)
    factory_indices = rng.integers(0, len(NODE_FACTORIES), rng.integers(1, max_node_count + 1))
    return ProcessList([NODE_FACTORIES[index](rng) for index in factory_indices])


def create_random_formula_node(rng):
    return [
        Surround.make_rec2100(rng.uniform(0.8, 1.25)),
        Surround.make_dark_to_dim(),
        Glow(),
        RedModifier(),
    ][rng.integers(4)]


def create_random_formula_look(seed):
    """Return a look with one or two formula nodes among one or two other nodes."""
    rng, nodes = np.random.default_rng([seed, 2]), list(create_random_look(seed, 2).nodes)
    for _ in range(rng.integers(1, 3)):
        nodes.insert(rng.integers(len(nodes) + 1), create_random_formula_node(rng))
    return ProcessList(nodes)


def create_random_options(seed):
    """Return random keyword arguments for `lutloom.compile`."""
    rng = np.random.default_rng([seed, 1])
    return {
        "in_bits": int(rng.integers(8, 17)),
        "out_bits": int(rng.integers(8, 17)),
        "max_error": float(rng.choice([0.6, 1.0, 1.0, 2.0])),
        "pixels_per_clock": int(rng.choice([1, 1, 1, 2, 4])),
        "device": "generic",
    }
