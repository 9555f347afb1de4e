"""Adds the ARRIRAW front end before a look."""

from dataclasses import KW_ONLY, asdict, dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from amaranth.lib.wiring import Component

from ...base.errors import FitError, InputError
from ...base.option_names import format_option
from ...hw.core.plan import Plan
from ...hw.datapath.cells import Cells
from ...hw.datapath.delay_lines import DEFAULT_FREQ_MHZ
from ...hw.datapath.fabric import Fabric, Resources
from ...hw.datapath.fixed_point import Ints
from ...hw.raw.demosaic import DEMOSAIC_RADIUS, LAG_PAIRS
from ...hw.raw.front_end import (
    SUPPORTED_LANE_COUNTS,
    FrontEnd,
    FrontEndDatapath,
    RawCore,
    build_frame_markers,
    compute_sensor_rgb,
)
from ...hw.raw.settings import (
    FRAME_MARKER_BITS,
    GAIN_FRAC_BITS,
    MAX_HEIGHT,
    MAX_WIDTH,
    MIN_WIDTH,
    SETTINGS_PORT_BITS,
    FrontEndSettings,
)
from ...hw.raw.unpack import CODE_BITS, DEFAULT_PACKING, MINI_PACKING
from ..compiler.request import CompileRequest
from ..compiler.vectors import BenchVectors, build_bench_setup
from ..compiler.wrapper import CoreWrapper
from ..ir.ports import IntPort
from ..ir.processlist import ProcessList
from .colour import (
    SENSOR_PORT,
    VIDEO_CDL_MODES,
    add_header_cdl,
    get_colour_matrix,
    get_exposure_index,
    log_c,
)
from .frame import get_packing
from .header import RawHeader

DEFAULT_HEADER = RawHeader(kelvin=5600, exposure_index=800)
_STIMULUS_SIZE = 48, 12
_STIMULUS_CODE_LIMITS = 4096, 2048, 512  # a frame of codes below each: highlights, greys, shadows


@dataclass(frozen=True)
class Arriraw:
    """The option `compile(raw=...)`, which makes a core convert packed sensor words to Log C first.

    Parameters
    ----------
    header : RawHeader
        Gives the matrix, the exposure index and the packing, which become part of the core. The
        default is an ALEXA at 5600 K and EI 800.
    max_width : int
        The longest line in photosites, an even number. It sizes the line buffers.
    header_cdl : bool
        Whether to apply the header's CDL too: before the look if it is for Log C, and after it if
        it is for video.
    """

    header: RawHeader = DEFAULT_HEADER
    _: KW_ONLY
    max_width: int = MAX_WIDTH
    header_cdl: bool = False

    def adapt(
        self, look: ProcessList, request: CompileRequest
    ) -> tuple[ProcessList, CompileRequest]:
        """Add the front end to a compilation. `compile` calls this.

        Parameters
        ----------
        look : ProcessList
            The user's look.
        request : Request
            The compiler's options so far.

        Returns
        -------
        look : ProcessList
            The look, after the conversion from sensor RGB to Log C.
        request : Request
            With sensor RGB as the input, and the front end as a wrapper.

        Raises
        ------
        InputError
            If `max_width` or the header is unusable, or an option does not go with the front end.
        FitError
            If the line buffers need more block RAMs than the device has.
        """
        self._check_request(request)
        _check_block_ram_capacity(self.max_width, request.fabric)
        header = self.header
        sensor_look = log_c(header)
        look = add_header_cdl(header, look) if self.header_cdl else look
        wrapper = RawWrapper(
            self.max_width,
            get_exposure_index(header),
            tuple(get_colour_matrix(header).flat),
            get_packing(header),
        )
        return sensor_look + look, replace(request, input=SENSOR_PORT, wrappers=(wrapper,))

    def _check_request(self, request: CompileRequest) -> None:
        """Raise an InputError if `max_width` or an option in `request` conflicts with the front
        end.
        """
        input, output = request.signals
        if (
            request.wrappers
            or not input.is_full_range_rgb
            or not isinstance(request.input, IntPort)
        ):
            raise InputError(
                "the ARRIRAW front end is the core's input and interface: it does not go with "
                f"{format_option('--in-signal')}, {format_option('--interface')}, a half-float "
                "input or a 4:2:2 output"
            )
        if (
            self.header_cdl
            and self.header.cdl_mode in VIDEO_CDL_MODES
            and not output.is_full_range_rgb
        ):
            raise InputError(
                f"{format_option('--header-cdl')} does not go with "
                f"{format_option('--out-signal')} when the CDL is for video; give the CDL as the "
                "last look"
            )
        if self.max_width % 2 or not MIN_WIDTH <= self.max_width <= MAX_WIDTH:
            raise InputError(
                f"{format_option('--max-width')} must be even and from {MIN_WIDTH} to {MAX_WIDTH}, "
                f"not {self.max_width}"
            )
        if request.pixels_per_clock not in SUPPORTED_LANE_COUNTS:
            raise InputError(
                f"the ARRIRAW front end takes {format_option('--pixels-per-clock')} 1 or 2, "
                f"not {request.pixels_per_clock}: a word holds fewer than three photosites"
            )
        if request.user_bits != FRAME_MARKER_BITS:
            raise InputError(
                f"the ARRIRAW front end has {FRAME_MARKER_BITS} user bits of its own, "
                "for frame starts, line ends and frame ends; leave out "
                f"{format_option('--user-bits')}"
            )


@dataclass(frozen=True)
class RawWrapper(CoreWrapper):
    """The wrapper that puts the ARRIRAW front end before a core's input."""

    max_width: int
    exposure_index: int
    matrix: tuple[float, ...]
    packing: str = DEFAULT_PACKING

    def wrap_component(self, inner: Component, plan: Plan, cells: Cells) -> Component:
        """Return the core `inner` with the front end connected to its input."""
        front_end = FrontEnd(
            pixels_per_clock=plan.pixels_per_clock,
            max_width=self.max_width,
            fabric=plan.fabric,
            cells=cells,
            packing=self.packing,
            freq_mhz=plan.timing.freq_mhz,
        )
        return RawCore(front_end, inner)

    def extend_manifest(self, inner: dict[str, Any]) -> dict[str, Any]:
        """Return the manifest `inner` with the front end's input format and parameters added."""
        return inner | {
            "in_bits": CODE_BITS,
            "in_format": "arriraw",
            "arriraw": {
                "max_width": self.max_width,
                "max_height": MAX_HEIGHT,
                "packing": self.packing,
                "latency_lines": DEMOSAIC_RADIUS,
                "settings_ports": SETTINGS_PORT_BITS,
                "gain_frac_bits": GAIN_FRAC_BITS,
                "exposure_index": self.exposure_index,
                "matrix": np.reshape(self.matrix, (3, 3)).round(9).tolist(),
            },
        }

    def estimate_resources(self, plan: Plan) -> Resources:
        return _estimate_resources(self.max_width, plan.fabric, plan.timing.freq_mhz)

    def generate_vectors(
        self, plan: Plan, pixels: Ints, seed: int, short_run_count: int
    ) -> BenchVectors:
        """Return the test vectors of an exported bench, which are frames of noise and not
        `pixels`.
        """
        constants, *sides = self.create_stimulus(plan, seed)
        inputs, outputs = ({name: list(map(int, x)) for name, x in side.items()} for side in sides)
        counts = len(inputs["in_data"]), len(outputs["out_data"])
        settings = build_bench_setup(("in_valid", "in_ready"), ("out_valid", None), counts)
        return BenchVectors(inputs, outputs, settings | {"constants": constants})

    def create_stimulus(
        self, plan: Plan, seed: int
    ) -> tuple[dict[str, int], dict[str, np.ndarray], dict[str, np.ndarray]]:
        """Return the settings ports, input transfers and expected outputs for small frames of
        noise.
        """
        rng = np.random.default_rng(seed)
        width, height = min(_STIMULUS_SIZE[0], self.max_width), _STIMULUS_SIZE[1]
        red, green, blue = (rng.uniform(0.8, 2.2, 3) * (1 << GAIN_FRAC_BITS)).astype(int).tolist()
        settings = FrontEndSettings(
            frame_width=width,
            frame_height=height,
            bayer=int(rng.integers(4)),
            gain_r=red,
            gain_g=green,
            gain_b=blue,
        )
        frames = [
            _generate_random_words(rng, settings.word_count, code_limit, self.packing)
            for code_limit in _STIMULUS_CODE_LIMITS
        ]
        codes = plan.model([compute_sensor_rgb(words, settings, self.packing) for words in frames])
        fields = codes.reshape(-1, 3 * plan.pixels_per_clock).astype(object)
        data = sum(field << (k * plan.output.bits) for k, field in enumerate(fields.T))
        inputs = {
            "in_data": np.concatenate(frames),
            "in_user": np.tile(np.arange(settings.word_count) == 0, len(frames)).astype(np.uint8),
        }
        marks = np.tile(build_frame_markers(settings, plan.pixels_per_clock), len(frames))
        return asdict(settings), inputs, {"out_data": np.asarray(data), "out_user": marks}

    def __str__(self) -> str:
        return (
            f"the ARRIRAW front end, for lines of up to {self.max_width} photosites "
            f"in the {self.packing} packing; it adds {DEMOSAIC_RADIUS} lines of latency"
        )


@cache
def _estimate_resources(
    max_width: int, fabric: Fabric, freq_mhz: float = DEFAULT_FREQ_MHZ
) -> Resources:
    """Return the resources that the front end uses for lines of `max_width` photosites."""
    return FrontEndDatapath.build(max_width, fabric, freq_mhz).resources


def _check_block_ram_capacity(max_width: int, fabric: Fabric) -> None:
    """Raise a FitError, suggesting a smaller width, if the line buffers do not fit `fabric`."""
    if (
        fabric.capacity is None
        or _estimate_resources(max_width, fabric).brams <= fabric.capacity.brams
    ):
        return
    message = (
        f"lines of {max_width} photosites need {_estimate_resources(max_width, fabric).brams} "
        f"block RAMs and {fabric.name} has {fabric.capacity.brams}"
    )
    for depth, _ in reversed(fabric.bram_shapes):
        width = 2 * (depth - 2 * LAG_PAIRS)
        if (
            width < max_width
            and (bram_count := _estimate_resources(width, fabric).brams) <= fabric.capacity.brams
        ):
            raise FitError(
                f"{message}\n  {format_option('--max-width', width)} would take {bram_count}"
            )
    raise FitError(message)


def _generate_random_words(
    rng: np.random.Generator, word_count: int, code_limit: int, packing: str
) -> np.ndarray:
    """Return random packed words whose codes are below `code_limit`, a power of two."""
    # Eight 12-bit codes, of three hex digits each, fill three words.
    mask = np.frombuffer(int(f"{code_limit - 1:03x}" * 8, 16).to_bytes(12), ">u4")
    mask = mask[::-1] if packing == MINI_PACKING else mask  # which begins at the lowest bit
    return rng.integers(0, 1 << 32, word_count) & np.resize(mask, word_count)
