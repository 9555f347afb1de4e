"""Develops an ARRIRAW frame in simulated hardware."""

import json
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ...base import progress
from ...base.cache import ensure_cache_entry
from ...base.digest import hash_code
from ...base.output import OutputGuard, PathLike
from ...gen.compiler.design import Design
from ...gen.compiler.driver import compile_look
from ...gen.compiler.request import CompileRequest
from ...gen.compiler.tolerance import DeltaEBound, DeltaEFigures, is_within_bounds
from ...gen.emit.files import DEFAULT_CORE_NAME, generate_core_verilog
from ...gen.ir.pixel_error import MaxErrorTracker
from ...gen.ir.ports import Port, create_port
from ...gen.ir.processlist import ProcessList
from ...gen.raw import Arriraw, RawHeader, get_packing, get_settings, read_header, read_words
from ...gen.raw.colour import SENSOR_PORT
from ...gen.raw.frame import get_active_area
from ...gen.raw.header import warn_about_header
from ...hw.datapath.fabric import Fabric
from ...hw.datapath.fixed_point import Ints
from ...hw.raw.front_end import build_frame_markers, compute_frame_cycles, compute_sensor_rgb
from ...hw.raw.settings import FrontEndSettings
from ..images.codes import ROWS_PER_BLOCK, check_writable, write_codes
from ..images.metadata import ImageMetadata
from ..run.core import MismatchError, require_equal_outputs
from ..run.verilator import unpack_fields
from .stream import RawStream, to_queue_entries

# Results do not depend on how arithmetic is split across a device's blocks, so the simulated design
# gets blocks that need no splitting. It then has far fewer registers, and simulates faster.
WIDE_BLOCK_FABRIC = Fabric(
    bram_shapes=((1 << 14, 256),), multiplier_bits=32, multiplier_cost_weight=0
)
FRONT_END_FLUSH_CYCLES = 100  # This exceeds the depth of the front end's pipeline.
_TIFF_ORIENTATIONS = {0: 1, 1: 2, 12: 3}  # The key is the ARRIRAW header's orientation.
_MAX_SQUEEZE = 4


@dataclass(frozen=True, eq=False)
class Development(DeltaEFigures):
    """A developed frame, as `develop` returns it.

    Attributes
    ----------
    codes : ndarray of uint16, of shape (height, width, 3)
        The hardware's output. A half float is its bit pattern.
    title : str
        The title of the whole look, starting from the sensor.
    frame_clocks : int
        The number of cycles that the hardware takes for each frame of a clip.
    bound : float
        The requested error bound.
    display, max_delta_e, max_delta_e_itp : optional
        If the display is known: its name, any requested limit on Delta E ITP, and the largest Delta
        E ITP among the pixels over `bound`, or 0.
    max_error : float or None
        The largest error in the whole frame, or None if it was not checked.
    """

    codes: NDArray[np.uint16] = field(repr=False)
    title: str
    frame_clocks: int
    bound: float
    max_error: float | None

    @property
    def passed(self) -> bool:
        """Whether every pixel is within `bound` or `max_delta_e`, or the frame was not checked."""
        return self.max_error is None or is_within_bounds(self, self.max_error, self.bound)


def develop(
    frame: PathLike | RawHeader,
    look: ProcessList | None = None,
    *,
    output: PathLike | None = None,
    out_bits: int | None = None,
    out_format: str = "int",
    max_error: float | None = None,
    max_delta_e: float | None = None,
    display: str | None = None,
    pixels_per_clock: int = 2,
    header_cdl: bool = False,
    crop: bool = False,
    check: bool = False,
) -> Development:
    """Send an ARRIRAW frame through the simulated Verilog of the front end and a look.

    Parameters
    ----------
    frame : str, path or RawHeader
        An `.ari` file, or its header, perhaps with values overridden.
    look : ProcessList, optional
        It takes Log C. Without one, the result is Log C.
    output : str or path, optional
        An image file to write. It gets the header's orientation, squeeze, frame rate and timecode,
        as far as its format holds them.
    out_bits, out_format, max_error, max_delta_e, display
        As for `compile`.
    pixels_per_clock : {1, 2}
        How many pixels the hardware outputs per cycle.
    header_cdl : bool
        Whether to apply the header's CDL too.
    crop : bool
        Whether to keep only the active area.
    check : bool
        Whether to compare every pixel with the integer model and the float reference.

    Returns
    -------
    Development
        The image and its errors. A missed bound raises no exception: see `Development.passed`.

    Raises
    ------
    InputError
        If the frame or an option is wrong, or `output` cannot be written.
    FitError
        If the look cannot be compiled within `max_error`.
    ToolError
        If the simulator cannot be built.
    """
    header = frame if isinstance(frame, RawHeader) else read_header(frame)
    frame_input = FrameInput.from_header(header, crop)
    frame_files = [header.path] if header.path else []
    guard = OutputGuard([*frame_files, *(look.source_files if look else ())])
    if output is not None:
        check_writable(output)
        guard.check_paths([Path(output)])
    output_port = create_port("out", out_format, out_bits)
    delta_e = DeltaEBound.from_options(look or ProcessList(), max_delta_e, display)
    request = create_sensor_request(output_port, max_error, pixels_per_clock, delta_e)
    result = DevelopmentHardware.from_header(
        header, look, request, header_cdl=header_cdl, check=check
    ).develop_frame(frame_input)
    if output is not None:
        write_codes(output, result.codes, output_port, metadata=frame_input.metadata, guard=guard)  # pyright: ignore[reportArgumentType]
    return result


def create_sensor_request(
    output: Port, max_error: float | None, pixels_per_clock: int, delta_e: DeltaEBound | None = None
) -> CompileRequest:
    """Return the compiler's request for a core from sensor RGB to the port `output`."""
    bound = output.default_bound if max_error is None else max_error
    return CompileRequest(
        SENSOR_PORT, output, bound, pixels_per_clock=pixels_per_clock, delta_e=delta_e
    )


@dataclass(frozen=True, eq=False)
class FrameInput:
    """The validated data of one frame: its packed words, settings, crop area and image metadata."""

    words: NDArray[np.uint32]
    settings: FrontEndSettings
    crop_area: tuple[slice, slice]
    metadata: ImageMetadata

    @classmethod
    def from_header(cls, header: RawHeader, crop: bool) -> "FrameInput":
        """Read the frame that `header` describes. With `crop`, only its active area is output."""
        words, settings = read_words(header), get_settings(header)
        crop_area = get_active_area(header) if crop else np.s_[:, :]
        return cls(words, settings, crop_area, _convert_metadata(header))


def _convert_metadata(header: RawHeader) -> ImageMetadata:
    """Return the image metadata for `header`. An invalid value is omitted, with a warning."""
    if header.orientation not in _TIFF_ORIENTATIONS:
        warn_about_header(header, f"orientation {header.orientation} is unknown, and is ignored")
    squeeze = header.squeeze
    if squeeze is not None and not 1 / _MAX_SQUEEZE <= squeeze <= _MAX_SQUEEZE:
        warn_about_header(
            header, f"the lens squeeze of {squeeze:g} is out of range, and is ignored"
        )
        squeeze = None
    orientation = _TIFF_ORIENTATIONS.get(header.orientation, 1)
    return ImageMetadata.from_camera(orientation, squeeze, header.frame_rate, header.timecode)


@dataclass(frozen=True, eq=False)
class DevelopmentHardware:
    """The Verilog of the front end and a look, for all frames with one matrix, EI, CDL and
    packing.
    """

    verilog: str = field(repr=False)
    core_latency: int
    packing: str
    look: ProcessList
    request: CompileRequest
    reference_design: Design | None  # This is set only if frames are to be checked.

    @classmethod
    def from_header(
        cls,
        header: RawHeader,
        look: ProcessList | None,
        request: CompileRequest,
        *,
        header_cdl: bool,
        check: bool,
    ) -> "DevelopmentHardware":
        """Compile the front end for `header`, followed by `look`."""
        front_end = Arriraw(header, header_cdl=header_cdl)
        look, request = front_end.adapt(look or ProcessList(), request)
        verilog, core_latency = _generate_verilog(look, request)
        reference_design = compile_look(look, request) if check else None
        return cls(verilog, core_latency, get_packing(header), look, request, reference_design)

    def create_stream(self) -> RawStream:
        """Return a new simulation of the hardware. The first call for a design builds its
        simulator.
        """
        bits = 3 * self.request.pixels_per_clock * self.request.output.bits
        return RawStream(self.verilog, DEFAULT_CORE_NAME, bits)

    def develop_frame(self, frame_input: FrameInput) -> Development:
        """Simulate one frame, and check it against `reference_design` if that is set."""
        settings, codes = frame_input.settings, self._simulate_frame(frame_input)
        max_error = delta_e = None
        if self.reference_design:
            sensor_pixels = compute_sensor_rgb(frame_input.words, settings, self.packing)
            max_error, delta_e = _verify_frame(self.reference_design, sensor_pixels, codes)
        size = settings.frame_width, settings.frame_height
        return Development(
            codes=codes[frame_input.crop_area],
            title=self.look.title,
            frame_clocks=compute_frame_cycles(*size, self.request.pixels_per_clock),
            bound=self.request.bound,
            max_error=max_error,
            **self.request.tolerance.summarise_delta_e(delta_e),
        )

    def _simulate_frame(self, frame_input: FrameInput) -> NDArray[np.uint16]:
        """Return the output codes for `frame_input`, in the shape `(height, width, 3)`."""
        lanes, bits = self.request.pixels_per_clock, self.request.output.bits
        stream, settings = self.create_stream(), frame_input.settings
        expected_user = build_frame_markers(settings, lanes)
        codes, received_count = np.empty((len(expected_user), 3 * lanes), np.uint16), 0
        flush_cycles = (
            compute_frame_cycles(settings.frame_width, 1, lanes)
            + FRONT_END_FLUSH_CYCLES
            + self.core_latency
        )
        output_chunks = chain(
            stream.send(to_queue_entries(frame_input.words), settings), stream.drain(flush_cycles)
        )
        with progress.track_task("Simulating", len(expected_user)) as advance:
            for data, user in output_chunks:
                if not np.array_equal(
                    user, expected_user[received_count : received_count + len(user)]
                ):
                    break
                codes[received_count : received_count + len(data)] = unpack_fields(
                    data, 3 * lanes, bits
                )
                received_count += len(data)
                advance(len(data))
        if received_count != len(expected_user):
            raise MismatchError("the simulated frame has the wrong shape; this is a bug in lutloom")
        return codes.reshape(settings.frame_height, settings.frame_width, 3)


def _generate_verilog(look: ProcessList, request: CompileRequest) -> tuple[str, int]:
    """Return the Verilog of the design for `look` and `request`, and the latency of its core.

    The result is cached, since compiling takes longer than simulating a frame.
    """

    def build_entry(directory: Path) -> None:
        with progress.track_task("Compiling"):
            design = compile_look(look, request)
            design = replace(design, plan=replace(design.plan, fabric=WIDE_BLOCK_FABRIC))
            entry = {"verilog": generate_core_verilog(design), "latency": design.latency}
        (directory / "design.json").write_text(json.dumps(entry))

    directory = ensure_cache_entry(
        "raw", [look.nodes, request, hash_development_code()], build_entry
    )
    entry = json.loads((directory / "design.json").read_text())
    return entry["verilog"], entry["latency"]


def hash_development_code() -> str:
    """Return a digest of all the code that determines a developed image."""
    libraries = "lutloom", "amaranth", "numpy", "scipy", "OpenImageIO"
    return hash_code("gen", "hw", "sim/images", "sim/run", "sim/raw", libraries=libraries)


def _verify_frame(
    design: Design, sensor_pixels: Ints, codes: NDArray[np.uint16]
) -> tuple[float, float]:
    """Return the largest error of the simulated `codes` against the reference, and the largest
    Delta E of those over the bound.

    Raise `MismatchError` if they differ from the model's outputs for `sensor_pixels`.
    """
    with progress.track_task("Checking", len(sensor_pixels)) as advance:
        tracker = MaxErrorTracker()
        for row in range(0, len(sensor_pixels), ROWS_PER_BLOCK):
            pixels = sensor_pixels[row : row + ROWS_PER_BLOCK].reshape(-1, 3)
            simulated = codes[row : row + ROWS_PER_BLOCK].reshape(-1, 3).astype(np.int64)
            require_equal_outputs(pixels, simulated, design.model(pixels))
            errors, delta_e = design.request.tolerance.measure_outputs(
                simulated, design.reference(pixels)
            )
            tracker.track_pixels(pixels, errors[:, None])
            tracker.track_delta_e(delta_e)
            advance(len(pixels) // sensor_pixels.shape[1])
    return tracker.max_error, tracker.max_delta_e
