"""Chooses a box's shape for a device, and assembles its design."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from ...base.errors import InfeasibleError, InputError
from ...base.option_names import format_option, is_command_line
from ...hw.box.top import RawInput
from ...hw.core.plan import Plan
from ...hw.datapath.delay_lines import DEFAULT_FREQ_MHZ
from ...hw.datapath.fabric import Fabric, ResourceOverflow, Resources
from ...hw.raw.settings import FrontEndSettings
from ..compiler.failures import round_error_up
from ..compiler.request import CompileRequest, check_freq
from ..compiler.tolerance import DeltaEBound
from ..ir.processlist import ProcessList, require_look
from ..raw import RawHeader
from .build import POWER_UP_CLIP, BoxDesign
from .clip import prepend_clip_conversion
from .fit import fit_box
from .fixed_core import CoreOverflowError, analyse_fixed_look, compile_fixed_core
from .fixed_fit import fit_before_fixed_look, insert_core_plan
from .shape import BoxShape, list_default_shapes, list_shapes_before_fixed
from .suggestions import ShapeSearch, suggest_fixed_look
from .video_path import BoxVideoPath


def build_box_design(
    fabric: Fabric,
    look: ProcessList | None = None,
    *,
    shape: str | None = None,
    in_bits: int = 10,
    out_bits: int = 10,
    max_error: float = 1.0,
    raw: RawInput | None = None,
    clip: RawHeader | None = None,
    reserved_resources: Resources = Resources(),  # noqa: B008 (frozen)
    freq_mhz: float = DEFAULT_FREQ_MHZ,
    ycbcr: Sequence[bool] = (False, False),
    fixed: ProcessList | None = None,
    single_bank: bool = False,
    path: BoxVideoPath = BoxVideoPath(),  # noqa: B008 (frozen)
    delta_e: DeltaEBound | None = None,
) -> BoxDesign:
    """Return a box for `fabric` that powers up with `look`, and leaves `reserved_resources` free.

    Without `shape`, the largest default shape that fits is used. With `fixed`, `look` must end in
    that look, which is also its default. Raises `FitError` if the box does not fit or its error
    exceeds `max_error` and any limit in `delta_e`.
    """
    require_look(ProcessList() if look is None else look)
    check_freq(freq_mhz)
    if single_bank and (
        not BoxShape.parse(shape, single_bank=True).single_bank if shape else fixed is not None
    ):
        raise InputError(
            f"{format_option('--single-bank')} needs a {format_option('--shape')} with a cube"
        )

    power_up_clip = POWER_UP_CLIP.overridden(packing=raw.packing) if raw else None
    if fixed is not None:
        ports = BoxShape(in_bits, out_bits, (), raw)
        request = CompileRequest(
            ports.input, ports.output, max_error, fabric, path.pixels_per_clock, delta_e=delta_e
        )
        chain, settings = prepend_clip_conversion(ports, look or fixed, clip or power_up_clip)
        names = [shape] if shape else list_shapes_before_fixed(bool(raw or ycbcr[0]))
        design = _build_box_with_fixed_look(
            chain, fixed, ports, names, request, settings, reserved_resources, single_bank, path
        )
        return design.schedule_registers(freq_mhz, reserved_resources)
    look, clip, default_shapes = (
        look or ProcessList(),
        clip or power_up_clip,
        [x for x in list_default_shapes(raw, ycbcr) if "cube" in x or not single_bank],
    )

    def build_for_shape(
        names: str, look: ProcessList, clip: RawHeader | None, single_bank: bool = single_bank
    ) -> BoxDesign:
        """Return the box with the slots `names`, fitted to `look` and `clip`, at the default clock
        rate.
        """
        shape = BoxShape.parse(names, in_bits, out_bits, raw, single_bank=single_bank)
        return assemble_box(fit_cube_memory(shape), look, clip)

    def fit_cube_memory(shape: BoxShape) -> BoxShape:
        """Return `shape` with as much memory for any compressed cube as the device has left."""
        if shape.shrink_cube_memory(1) == shape:
            return shape
        overflows = find_overflows(assemble_box(shape, ProcessList(), power_up_clip))
        excess = sum(x.needed - x.available for x in overflows if x.resource == "brams")
        smaller = shape.shrink_cube_memory(excess * math.prod(fabric.bram_shapes[0]))
        return fit_cube_memory(smaller) if excess else shape

    def assemble_box(shape: BoxShape, look: ProcessList, clip: RawHeader | None) -> BoxDesign:
        """Return the box of `shape`, fitted to `look` and `clip`, at the default clock rate."""
        chain, settings = prepend_clip_conversion(shape, look, clip)
        design = path.assemble_design(shape, fit_box(chain, shape, max_error, fabric), settings)
        # So that the shape does not depend on the clock rate.
        return design.schedule_registers(DEFAULT_FREQ_MHZ, reserved_resources)

    def find_overflows(design: BoxDesign) -> list[ResourceOverflow]:
        """Return the resources of the device that `design` and the reserved resources exceed."""
        return fabric.find_overflows((design.resources + reserved_resources).without_ffs)

    def find_largest_shape() -> str | None:
        """Return the largest default shape that fits the device, or None. It does not depend on the
        look.
        """
        empty_look = ProcessList(), power_up_clip
        return next(
            (x for x in default_shapes if not find_overflows(build_for_shape(x, *empty_look))), None
        )

    def suggest_smaller_shape() -> Iterator[str]:
        """Yield the options for the largest shape that fits, with any looser bound that it
        needs, after that for a single bank if that is enough.
        """
        if not single_bank and not find_overflows(
            build_for_shape(design.shape.names, look, clip, single_bank=True)
        ):
            yield f"it fits with {format_option('--single-bank')}"
        if not (names := find_largest_shape()):
            yield "no shape would work"
            return
        error = build_for_shape(names, look, clip).fit.error
        separator = " " if is_command_line() else ", "
        bound_option = (
            f"{separator}{format_option('--max-error', round_error_up(error))}"
            if error > max_error
            else ""
        )
        yield f"{format_option('--shape', names)}{bound_option} would work"

    design = build_for_shape(shape or find_largest_shape() or default_shapes[-1], look, clip)
    if overflows := find_overflows(design):
        raise InfeasibleError(
            f"a box of the shape {design.shape.names} {overflows[0]}", suggest_smaller_shape()
        )
    chain, settings = prepend_clip_conversion(design.shape, look, clip)
    search = ShapeSearch(design.shape, max_error, [fabric], reserved_resources, settings, path)
    suggestions = search.suggest_shapes(chain)
    design = replace(design, fit=design.fit.add_visible_error(max_error, delta_e))
    fixed_suggestions = suggest_fixed_look(look, design.shape)
    design.fit.require_bound(
        max_error, design.shape, itertools.chain(suggestions, fixed_suggestions)
    )
    return design.schedule_registers(freq_mhz, reserved_resources)


def _build_box_with_fixed_look(
    look: ProcessList,
    fixed: ProcessList,
    ports: BoxShape,
    names: Sequence[str],
    request: CompileRequest,
    settings: FrontEndSettings | None,
    reserved_resources: Resources,
    single_bank: bool,
    path: BoxVideoPath,
) -> BoxDesign:
    """Return a box with a core for `fixed`, after the first of the shapes `names` that fits with
    that core.

    `look` is the power-up look, and `ports` is a shape without slots that gives the box's ports.
    """
    fabric, fixed_look = request.fabric, analyse_fixed_look(fixed, ports.output)
    fixed_look.split_look(look)  # rejects a wrong chain before the slow compilation

    def fit_core_after_slots(names: str, *fallback_names: str) -> tuple[BoxShape, Plan]:
        """Return the shape and the fixed core's plan for the slots `names`, or else for the next of
        `fallback_names`.
        """
        shape = BoxShape.parse(
            names, ports.in_bits, ports.out_bits, ports.raw, fixed_look, single_bank
        )
        live_shape = shape.replace_output_port(fixed_look.port.make_bypass_port(ports.output))
        fit = fit_box(ProcessList(), live_shape, fabric=fabric)
        used_resources = path.assemble_design(shape, fit, settings).resources + reserved_resources
        try:
            core, fixed_look_with_error = compile_fixed_core(
                fixed, fixed_look, request, used_resources
            )
        except CoreOverflowError:
            if fallback_names:
                return fit_core_after_slots(*fallback_names)
            raise
        return replace(shape, fixed=fixed_look_with_error), core.plan

    shape, core = fit_core_after_slots(*names)
    fit = fit_before_fixed_look(look, shape, request.bound)
    fit = fit.add_visible_error(request.bound, request.delta_e)
    fit.require_bound(request.bound, shape)
    design = insert_core_plan(fit.design, core)
    design = replace(design, plan=replace(design.plan, fabric=fabric))
    box = path.assemble_design(shape, replace(fit, design=design), settings)
    if overflows := fabric.find_overflows((box.resources + reserved_resources).without_ffs):
        raise InfeasibleError(
            f"a box of the shape {shape.names} with that fixed look {overflows[0]}"
        )
    return box
