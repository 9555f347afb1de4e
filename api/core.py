"""Defines the public functions that compile, build and simulate a core."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from functools import partial
from typing import Any, Literal

from ..base import progress
from ..base.output import PathLike
from ..boards.families.devices import DEFAULT_DEVICE, check_device_freq, find_fabric
from ..boards.flow.core_directory import CoreDirectory, list_core_files
from ..gen.compiler.arguments import CompileArguments
from ..gen.compiler.design import Design
from ..gen.compiler.driver import compile_look
from ..gen.compiler.request import CompileRequest
from ..gen.compiler.tolerance import DeltaEBound
from ..gen.emit.files import DEFAULT_CORE_NAME, generate_core_files
from ..gen.fit.target import Widths
from ..gen.ir.ports import create_port
from ..gen.ir.processlist import ProcessList, require_look
from ..gen.raw import Arriraw
from ..gen.video.adapter import Video
from ..hw.datapath.delay_lines import DEFAULT_FREQ_MHZ
from ..sim.measure.certificate import can_certify
from ..sim.measure.certificate import certify_design as certify_design
from ..sim.run.simulate import DEFAULT_PIXEL_COUNT, Simulation, simulate_design

_is_dry_run = ContextVar("forecasting", default=False)


@contextmanager
def skip_certification() -> Iterator[None]:
    """Within the block, make `compile` estimate the result of certification instead of running
    it.
    """
    token = _is_dry_run.set(True)
    try:
        yield
    finally:
        _is_dry_run.reset(token)


def compile(
    look: ProcessList,
    *,
    in_bits: int | None = None,
    out_bits: int | None = None,
    in_format: str = "int",
    out_format: str = "int",
    max_error: float | None = None,
    max_delta_e: float | None = None,
    display: str | None = None,
    pixels_per_clock: int = 1,
    user_bits: int = 3,
    device: str = DEFAULT_DEVICE,
    widths: Mapping[int, Widths] | None = None,
    cube_size: int | Literal["auto"] | None = None,
    compress_cubes: bool = False,
    video: Video | None = None,
    raw: Arriraw | None = None,
    freq_mhz: float = DEFAULT_FREQ_MHZ,
    certify: bool | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> Design:
    """Compiles `look` to the cheapest hardware that stays within `max_error`.

    Parameters
    ----------
    look : ProcessList
        The transform, as `load` returns it.
    in_bits, out_bits : int, optional
        Bits of each channel: 8 to 16 for an integer port, by default 10. A half float has 16.
    in_format, out_format : str
        `int` for codes whose full scale is `2**bits - 1`, or `half` for half floats.
        `in_format="arriraw"` is short for `raw=Arriraw()`.
    max_error : float, optional
        The bound on the error in any channel. For an integer output it is in codes, of which
        rounding takes 0.5, and defaults to 1.0. For a half float it is relative, and defaults to
        0.002.
    max_delta_e : float, optional
        Lets a pixel exceed `max_error` if its Delta E ITP on `display` is at most this. A Delta E
        of 1 is just noticeable.
    display : str, optional
        How the output becomes light: `rec1886`, `srgb`, `pq` or another that docs/reports.md lists.
        The default is that of a look from a config.
    pixels_per_clock : int
        1, 2 or 4.
    user_bits : int
        How many side signals, such as syncs, are delayed with the pixels: 1 to 256.
    device : str
        The FPGA whose block RAMs and multipliers the core must fit, such as `ecp5-45f`.
        `generic` has no limits.
    widths : mapping of int to Widths, optional
        Overrides the compiler's choices, by the stage numbers that printing a design shows.
        The bound may then no longer hold; see `Design.error_budget`.
    cube_size : int or "auto", optional
        Resamples larger cubes to this many points a side, or to the largest size that fits.
        The loss may exceed `max_error`, and `Design.error_budget` includes it.
    compress_cubes : bool
        Saves block RAM by compressing tetrahedral cubes, within the same bound, for more logic
        and latency. Without it they are compressed only if the design does not fit otherwise.
    video : Video, optional
        The signals on either side, and the interface. By default, full-range RGB on plain ports.
    raw : Arriraw, optional
        Puts the ARRIRAW front end before the look, which then receives Log C.
    freq_mhz : float
        The clock rate to place the registers for, from 1 to the device's rating. A lower one takes
        fewer flip-flops and cycles. The output codes are the same at any rate.
    certify : bool, optional
        Whether to check a look with formulas on every input, and store the right outputs for the
        few that miss. That takes minutes, once, and gives a smaller core whose `error_basis` is
        `exhaustive`. By default it is done only if the bound cannot be met without. It does not
        apply to a proved look, or to more than 2**30 inputs.
    jobs : int, optional
        How many local processes certify. By default, one for each processor.
    scheduler : str, optional
        The address of a Dask cluster to certify on instead.

    Returns
    -------
    Design
        For `build`, `component`, `simulate`, `synthesise` and `report`.

    Raises
    ------
    InputError
        If an argument is out of range, two do not go together, or the look's values overflow.
    FitError
        If the bound or the device's size cannot be met. The message says what would work.
    ToolError
        If certifying finds no C++ compiler, or its workers fail.
    """
    if certify is None and not can_certify():
        certify = False
    check_device_freq(device, freq_mhz)
    arguments = create_compile_arguments(
        look,
        in_bits=in_bits,
        out_bits=out_bits,
        in_format=in_format,
        out_format=out_format,
        max_error=max_error,
        max_delta_e=max_delta_e,
        display=display,
        pixels_per_clock=pixels_per_clock,
        video=video,
        raw=raw,
        fabric=find_fabric(device),
        user_bits=user_bits,
        widths=widths or {},
        cube_size=cube_size,
        compress_cubes=compress_cubes,
        freq_mhz=freq_mhz,
        certify=certify,
    )
    look, request = arguments.apply_adapters()
    with progress.track_task("Compiling"):
        certifier = partial(certify_design, jobs=jobs, scheduler=scheduler)
        design = compile_look(look, request, None if _is_dry_run.get() else certifier)
    return replace(design, arguments=arguments)


def create_compile_arguments(
    look: ProcessList,
    *,
    in_bits: int | None = None,
    out_bits: int | None = None,
    in_format: str = "int",
    out_format: str = "int",
    max_error: float | None = None,
    max_delta_e: float | None = None,
    display: str | None = None,
    pixels_per_clock: int = 1,
    video: Video | None = None,
    raw: Arriraw | None = None,
    **request_fields: Any,
) -> CompileArguments:
    """Validate the options of `compile` that define the ports and the bound.

    `request_fields` are the other fields of the `CompileRequest`, which shape only the hardware.
    """
    require_look(look)
    if in_format == "arriraw":
        in_format, raw = "int", raw or Arriraw()
    in_port = create_port("in", in_format, in_bits)
    out_port = create_port("out", out_format, out_bits)
    request = CompileRequest(
        input=in_port,
        output=out_port,
        bound=out_port.default_bound if max_error is None else max_error,
        pixels_per_clock=pixels_per_clock,
        delta_e=DeltaEBound.from_options(look, max_delta_e, display),
        **request_fields,
    )
    return CompileArguments(look, request, tuple(filter(None, (video, raw))))


def build(
    design: Design, folder: PathLike, *, name: str = DEFAULT_CORE_NAME, overwrite: bool = False
) -> None:
    """Writes a design as one file of vendor-neutral Verilog, with `manifest.json`.

    Beside them go a FuseSoC core file with a short bench, and recipes for Vivado and Quartus.

    Parameters
    ----------
    design : Design
        As `compile` returns it.
    folder : path
        The output directory, which is created if necessary.
    name : str
        The top module's name. The Verilog is in `{name}.v`.
    overwrite : bool
        Whether to replace files in `folder` that lutloom did not write. An input is never replaced.

    Raises
    ------
    InputError
        If `name` cannot name a Verilog module, or a file cannot be written or replaced.
    """
    directory = CoreDirectory(folder, name, overwrite, design.look.source_files)
    directory.check_files(list_core_files(name))
    with progress.track_task("Writing Verilog"):
        directory.write_files(generate_core_files(design, name))


def simulate(
    design: Design,
    *,
    images: Sequence[PathLike] = (),
    layer: str | None = None,
    output: PathLike | None = None,
    pixels: int = DEFAULT_PIXEL_COUNT,
    seed: int = 0,
    overwrite: bool = False,
) -> Simulation:
    """Runs a core's Verilog in Verilator, against the integer model and the float reference.

    Parameters
    ----------
    design : Design
        As `compile` returns it.
    images : sequence of paths
        DPX, EXR, TIFF or PNG frames to simulate, or directories or patterns such as
        `shot.%07d.dpx` that name them. Without any, pixels are generated.
    layer : str, optional
        The layer or part of an EXR, or the page number of a TIFF. The default is the main one.
    output : path, optional
        The output image, or a directory or a pattern for several. Each keeps the metadata that
        is still valid after the look.
    pixels : int
        The number of pixels to generate. The last of them search for the worst error.
    seed : int
        The random seed for the generated pixels.
    overwrite : bool
        Whether a directory or a pattern may replace images that lutloom did not write. An input is
        never replaced.

    Returns
    -------
    Simulation
        The worst error found. A missed bound is `passed == False`, not an exception.

    Raises
    ------
    InputError
        If an image cannot be read or written, `output` comes without `images`, `pixels` is
        below 1 or `seed` is negative.
    ToolError
        If Verilator or the C++ compiler is missing or fails.
    LutloomError
        If the Verilog differs from the model, which is a bug in lutloom.
    """
    return simulate_design(design, images, output, pixels, seed, overwrite=overwrite, layer=layer)
