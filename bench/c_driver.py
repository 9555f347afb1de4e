"""Measures the error of CDLs and cubes that the C driver sets, on many shapes and bit depths.

The driver is compiled and called through ctypes. Its register writes are decoded into the integer
model, which is compared with the reference on random pixels, dark pixels and greys. Each figure is
therefore sampled. No error may exceed the driver's own estimate.
"""

import argparse
import ctypes
import hashlib
import re
import subprocess
import tempfile
import zlib
from copy import deepcopy
from pathlib import Path

import numpy as np

import lutloom
from lutloom.gen.box.contents import DIGEST_BYTES, encode_table
from lutloom.gen.box.shape import DEFAULT_SHAPES
from lutloom.gen.driver.generate import generate_driver
from lutloom.gen.ir.nodes.tables import create_identity_lattice
from lutloom.gen.ir.signals import VideoSignal
from lutloom.hw.box import axi
from lutloom.hw.box.control import CHECKSUM_OFFSET, DESCRIPTION_BYTES, count_entry_bytes
from lutloom.hw.stages.cube_corners import CELL_CORNERS

WARNING_FLAGS = ["-Wall", "-Wextra", "-Werror", "-pedantic", "-Wshadow", "-Wconversion"]
READ_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_uint32, ctypes.c_void_p, ctypes.c_uint32)
WRITE_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_uint32, ctypes.c_uint32)
# The shape, the input and output bits, and the input and output signals.
BOXES = [
    *(("curve,matrix,cube33,curve", bits, bits, "rgb", "rgb") for bits in (8, 10, 12)),
    *((DEFAULT_SHAPES[0], bits, bits, "rgb", "rgb") for bits in (8, 10, 12)),
    ("curve,cube33,curve", 10, 10, "rgb", "rgb"),
    ("curve,matrix,curve,matrix,cube25,curve", 12, 10, "rgb", "rgb"),
    ("curve,matrix,cube17,curve", 10, 12, "rgb-legal", "rgb-legal"),
    ("matrix,curve,matrix,cube17,curve,matrix", 10, 10, "ycbcr709", "ycbcr2020"),
    ("curve,matrix,cube17,curve", 16, 12, "rgb", "rgb"),
    ("curve,matrix", 10, 10, "rgb", "rgb"),
    ("curve,matrix,curve", 12, 8, "rgb", "rgb"),
    ("curve", 10, 10, "rgb", "rgb"),
]


def write_driver(design: lutloom.BoxDesign, directory: Path, name: str = "box") -> Path:
    """Write the driver of `design` to `directory`, and return the path of its source."""
    for file_name, text in generate_driver(design.shape, design.contents, name, 1).items():
        (directory / file_name).write_text(text)
    return directory / f"{name}.c"


def compile_driver(design: lutloom.BoxDesign, directory: Path) -> Path:
    """Compile the driver of `design` with strict warnings, and return its shared library."""
    source = write_driver(design, directory)
    command = ["cc", "-std=c99", *WARNING_FLAGS, "-shared", "-fPIC", source]
    subprocess.run([*command, "-o", source.with_suffix(".so")], check=True)
    return source.with_suffix(".so")


class DriverState(ctypes.Structure):
    """The public members of the driver's structure, and enough space for the others."""

    _fields_ = (
        ("poll_limit", ctypes.c_uint32),
        ("max_error_millicodes", ctypes.c_uint32),
        ("is_error_sampled", ctypes.c_int),
        ("grade_error_millicodes", ctypes.c_uint32),
        ("grade_limit_millicodes", ctypes.c_uint32),
        ("private", ctypes.c_double * 128),
    )


class CDriver:
    """The driver in `library`, connected to the `read` and `write` methods of `registers`.

    Each method returns the name of a status without its prefix, such as `OK` or `ERROR_SHAPE`.
    """

    def __init__(self, library: Path, registers: "ModelRegisters") -> None:
        self._library, self.state = ctypes.CDLL(str(library)), DriverState()
        header = library.with_suffix(".h").read_text()
        statuses = re.findall(r"BOX_(OK|PENDING|ERROR_\w+) = (-?\d+)", header)
        self._status_names = {int(number): name for name, number in statuses}
        self.macros = {k: int(v) for k, v in re.findall(r"#define BOX_(\w+) (\d+)", header)}
        self._exceptions: list[Exception] = []

        def access_register(_context: object, *arguments: int) -> int:
            try:
                return (registers.write if arguments[1:] else registers.read)(*arguments) or 0
            except Exception as error:  # ctypes would only print it.
                self._exceptions.append(error)
                return 0

        self._callbacks = READ_CALLBACK(access_register), WRITE_CALLBACK(access_register)
        self.init_status = self.call("init", *self._callbacks, None)

    def call(self, function: str, *arguments: object) -> str:
        number = getattr(self._library, f"box_{function}")(ctypes.byref(self.state), *arguments)
        if self._exceptions:
            raise self._exceptions[0]
        return self._status_names.get(number, "")

    def load(self, data: bytes) -> str:
        return self.call("load", data, ctypes.c_size_t(len(data)))

    def feed(self, data: bytes) -> str:
        return self.call("feed", data, ctypes.c_size_t(len(data)))

    def set_cdl(self, cdl: lutloom.CDL) -> str:
        channels = (np.broadcast_to(x, 3) for x in (cdl.slope, cdl.offset, cdl.power))
        return self.call("set_cdl", np.hstack([*channels, cdl.saturation], dtype=float).ctypes)

    def set_cube(self, cube: lutloom.LUT3D, full_scale: int | None = None) -> str:
        """Set `cube` from floats or, with `full_scale`, from integers."""
        values = np.asarray(cube.table).transpose(2, 1, 0, 3)
        is_trilinear = cube.interpolation == "trilinear"
        if full_scale is None:
            floats = np.ascontiguousarray(values, np.float32)
            return self.call("set_cube", floats.ctypes, len(values), is_trilinear)
        codes = np.ascontiguousarray(np.rint(values * full_scale), np.uint16)
        return self.call("set_cube_u16", codes.ctypes, len(values), full_scale, is_trilinear)


class ModelRegisters:
    """The registers of a box of `design` with two banks, which switches as soon as it commits."""

    def __init__(self, design: lutloom.BoxDesign) -> None:
        self._contents, self._is_open, self._checksum = design.contents, False, 0
        self._entry_bytes = list(map(count_entry_bytes, design.contents.tables))
        self._active = [bytes(encode_table(table)) for table in design.contents.tables]
        self._writes: list[tuple[int, int, bytearray]] = []

    def read(self, offset: int) -> int:
        if offset == axi.CONTROL_REGISTER:
            return axi.STATUS_OPEN * self._is_open
        window = self._contents.description.ljust(DESCRIPTION_BYTES, b"\0") + self._active[-1]
        window = window.ljust(CHECKSUM_OFFSET, b"\0") + self._checksum.to_bytes(4, "little")
        return window[(offset - axi.WINDOW_BASE) // 4]

    def write(self, offset: int, value: int) -> None:
        if (offset, value) == (axi.CONTROL_REGISTER, axi.CONTROL_BEGIN):
            self._is_open, self._writes = True, []
            return
        assert self._is_open
        if offset == axi.SELECT_REGISTER:
            self._writes.append((value >> 16, value & 0xFFFF, bytearray()))
        elif offset == axi.CONTROL_REGISTER:
            self._switch_banks()
        else:
            byte_count = {axi.DATA_REGISTER: 4, axi.BYTE_REGISTER: 1}[offset]
            self._writes[-1][2].extend(value.to_bytes(byte_count, "little"))

    def _switch_banks(self) -> None:
        """Activate the written tables, and assert that the directory has the digest of each."""
        directory_index = len(self._active) - 1
        directory = b"".join(data for index, _, data in self._writes if index == directory_index)
        digests = bytearray(self._active[-1])
        for index, first_index, data in self._writes:
            if index != directory_index:
                # The entries before `first_index` are stale, so no pixel may read them.
                table = b"\x55" * (first_index * self._entry_bytes[index]) + data
                assert len(table) == len(self._active[index])
                self._active[index] = table
                digest = hashlib.sha256(data).digest()[:DIGEST_BYTES]
                digests[index * DIGEST_BYTES : (index + 1) * DIGEST_BYTES] = digest
        assert directory == digests
        self._active[-1], self._checksum, self._is_open = directory, zlib.crc32(directory), False

    def compute_outputs(self, codes: np.ndarray) -> np.ndarray:
        """Return the output codes for the input `codes` with the active tables."""
        plan = deepcopy(self._contents.plan)
        for table, data in zip(plan.tables, self._active, strict=False):
            entries = np.frombuffer(data, np.uint8).reshape(table.depth, -1)
            bits = np.unpackbits(entries[:, ::-1], axis=1, bitorder="little").astype(np.int64)
            vars(table)["columns"] = table.columns.copy()  # Equal tables may share one array.
            for column, span, width in zip(table.columns, table.spans, table.widths, strict=True):
                weights = 1 << np.arange(width)
                weights[-1:] *= -1 if span.low < 0 else 1
                column[:], bits = bits[:, :width] @ weights, bits[:, width:]
        for stage in plan.stages:
            if stage.is_cube and hasattr(stage, "trilinear_flag"):
                vars(stage).pop("padded_lattice", None)
                for (r, g, b), table in zip(CELL_CORNERS, stage.tables, strict=False):
                    bank = stage.lattice[r::2, g::2, b::2]
                    bank[...] = table.columns.T.reshape(bank.shape)
        rgb = list(codes.T)
        for stage in plan.stages:
            rgb = stage.model(rgb)
        return np.stack(rgb, axis=1)


def create_cdl(rng: np.random.Generator, has_saturation: bool) -> lutloom.CDL:
    return lutloom.CDL(
        slope=rng.uniform(0.5, 2, 3),
        offset=rng.uniform(-0.2, 0.2, 3) * rng.integers(2),
        power=2 ** rng.uniform(-1.3, 1.3, 3),
        saturation=np.clip(rng.uniform(-0.2, 2.2), 0, 2) if has_saturation else 1,
    )


def create_cube(rng: np.random.Generator, max_points: int) -> lutloom.LUT3D:
    """Return a mix of the channels and then a contrast curve, which may leave 0..1."""
    point_count = int(rng.choice([max_points, rng.integers(2, max_points + 1)]))
    mixed = (create_identity_lattice(point_count) - 0.5) @ (np.eye(3) + rng.normal(0, 0.15, (3, 3)))
    table = 0.5 + rng.choice([0.5, 0.6]) * np.tanh(rng.uniform(2, 6) * mixed)
    interpolation = rng.choice(["tetrahedral", "trilinear"])
    return lutloom.LUT3D(table.astype(np.float32), interpolation=str(interpolation))


def measure_grades(
    box: tuple[str, int, int, str, str], grade_count: int, pixel_count: int
) -> float:
    """Return the largest error in codes of `grade_count` random grades on `box`."""
    shape, in_bits, out_bits, in_signal, out_signal = box
    design = lutloom.compile_box(
        shape=shape,
        device="generic",
        in_bits=in_bits,
        out_bits=out_bits,
        video=lutloom.Video(in_signal=in_signal, out_signal=out_signal),
    )
    rng, registers = np.random.default_rng(0), ModelRegisters(design)
    with tempfile.TemporaryDirectory() as directory:
        driver = CDriver(compile_driver(design, Path(directory)), registers)
    driver.state.grade_limit_millicodes = 2**32 - 1  # Every grade's estimate is then checked.
    greys = np.repeat(np.linspace(0, 1, 4096)[:, None], 3, axis=1)
    values = np.vstack([rng.random((pixel_count, 3)), rng.random((pixel_count, 3)) ** 4, greys])
    decoder = VideoSignal.parse(in_signal).build_decoder(in_bits)
    values = np.vstack([values, VideoSignal.parse(in_signal).build_encoder(in_bits)(values)])
    codes = np.unique(np.rint(values * (2**in_bits - 1)).astype(np.int64), axis=0)
    encoder = VideoSignal.parse(out_signal).build_encoder(out_bits)
    cdl, cubes, max_error = lutloom.CDL(), [], 0.0
    for index in range(grade_count):
        if index % 3 == 1 and driver.macros["CUBE_POINTS"]:
            cubes = [create_cube(rng, driver.macros["CUBE_POINTS"])]
            assert driver.set_cube(*cubes) == "OK"
        else:
            cdl = create_cdl(rng, bool(driver.macros["HAS_SATURATION"]))
            assert driver.set_cdl(cdl) == "OK", cdl
        look = decoder + lutloom.ProcessList([cdl, *cubes]) + encoder
        expected = look(codes / (2**in_bits - 1)) * (2**out_bits - 1)
        error = np.abs(registers.compute_outputs(codes) - expected).max()
        assert 1000 * error <= driver.state.grade_error_millicodes
        max_error = max(max_error, error)
    return max_error


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--grades", type=int, default=30)
    parser.add_argument("--pixels", type=int, default=5000)
    arguments = parser.parse_args()
    for box in BOXES:
        print(*box, f"{measure_grades(box, arguments.grades, arguments.pixels):.3f}", flush=True)
