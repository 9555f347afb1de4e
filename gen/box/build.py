"""Defines a box's design, and generates its Verilog and manifest."""

import json
from dataclasses import dataclass, field, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

from amaranth.lib.wiring import Component

from ...hw.box.axi import AxiLitePort
from ...hw.box.fixed_core import FixedCoreStage
from ...hw.box.presets.port import PresetPort
from ...hw.box.serial import UartPort
from ...hw.box.top import BoxContents, LiveCore, WrappedBox
from ...hw.core.plan import Plan
from ...hw.datapath.cells import Cells
from ...hw.datapath.fabric import Resources
from ...hw.raw.settings import MIN_HEIGHT, MIN_WIDTH
from ..compiler.clocking import schedule_plan_registers
from ..compiler.guard import check_budget
from ..compiler.request import CompileRequest
from ..compiler.wrapper import CoreWrapper
from ..emit.files import build_manifest, format_json
from ..emit.verilog import VerilogCells, to_verilog
from ..raw import RawHeader
from ..video.adapter import VideoWrapper
from .control import DEFAULT_BOX_NAME, ControlConfig
from .load_file import compute_description_checksum, compute_shape_checksum
from .result import BoxFit
from .shape import BoxShape

POWER_UP_CLIP = RawHeader(
    size=(MIN_WIDTH, MIN_HEIGHT),
    bayer="GRBG",
    white_balance=(1.0, 1.0, 1.0),
    kelvin=5600,
    exposure_index=800,
)


@dataclass(frozen=True, eq=False)
class BoxDesign:
    """Holds a box's hardware and its power-up look, as `compile_box` returns them.

    Attributes
    ----------
    shape : Shape
        The ports and the stages, which no later look can change.
    fit : Fit
        The power-up look in that shape: its `design`, its `error`, and whether that is `sampled`.
    contents : Contents
        The tables at power-up.
    source_files : tuple of Path
        The files that its looks and its header were read from. No output replaces one.
    """

    shape: BoxShape
    fit: BoxFit
    contents: BoxContents
    source_files: tuple[Path, ...] = field(default=(), kw_only=True, repr=False)

    @property
    def fixed_core_plan(self) -> Plan | None:
        """The plan of the fixed look, or None if the box has none."""
        last_stage = self.contents.plan.stages[-1]
        return last_stage.core if isinstance(last_stage, FixedCoreStage) else None

    @property
    def wrappers(self) -> tuple[CoreWrapper, ...]:
        """The hardware around the box: 4:2:2 filters and a stream interface."""
        return self.fit.design.wrappers

    @property
    def without_wrappers(self) -> "BoxDesign":
        """The same box with plain 4:4:4 ports."""
        design, user_bits = self.fit.design, CompileRequest.user_bits
        plan = replace(design.plan, user_bits=user_bits)
        request = replace(design.request, user_bits=user_bits, wrappers=())
        fit = replace(self.fit, design=replace(design, plan=plan, request=request))
        return replace(self, fit=fit, contents=replace(self.contents, plan=plan))

    @property
    def interface(self) -> str:
        """The interface of its video ports: `plain`, `axi` or `stream`."""
        return next((x.interface for x in self.wrappers if isinstance(x, VideoWrapper)), "plain")

    @property
    def resources(self) -> Resources:
        """Block RAMs and multipliers (exact), LUTs and flip-flops (estimates), with wrappers."""
        return self._count_resources(self.contents)

    def _count_resources(self, contents: BoxContents) -> Resources:
        """Return the resources of `contents` and of the wrappers around it."""
        return sum((x.estimate_resources(contents.plan) for x in self.wrappers), contents.resources)

    def _get_frame_bit(self, control: ControlConfig) -> int:
        """Return the index of the user bit that marks a frame. AXI4-Stream video has only one."""
        return 0 if self.interface == "axi" else control.frame_bit

    def schedule_registers(
        self, freq_mhz: float, reserved_resources: Resources | None = None
    ) -> "BoxDesign":
        """Return the same box with its registers placed for another clock rate.

        Parameters
        ----------
        freq_mhz : float
            From 1 to 1000.
        reserved_resources : Resources, optional
            The resources that it must leave free on the device.

        Returns
        -------
        BoxDesign
            It accepts the same looks, and computes the same codes.
        """

        def count_resources(plan: Plan) -> Resources:
            resources = self._count_resources(replace(self.contents, plan=plan))
            return resources + (reserved_resources or Resources())

        plan = schedule_plan_registers(self.contents.plan, freq_mhz, count_resources)
        fit = replace(self.fit, design=replace(self.fit.design, plan=plan))
        return replace(self, fit=fit, contents=replace(self.contents, plan=plan))

    def build_component(self, control: ControlConfig, cells: Cells | None = None) -> Component:
        """Return the box as an Amaranth component.

        Parameters
        ----------
        control : Control
            The interface over which looks are loaded, and its timing.
        cells : Cells, optional
            How memories and multipliers are built. By default they are vendor-neutral.

        Returns
        -------
        amaranth.lib.wiring.Component
            The pipeline with its video and control interfaces.
        """
        clock_hz = control.clock_mhz * 1e6
        link = (
            self._create_uart_link(control)
            if control.kind == "uart"
            else AxiLitePort(control.async_control)
        )
        timeout_cycles = round(control.video_timeout_s * clock_hz)
        cells = cells or Cells()
        video = box = LiveCore(
            self.contents,
            link,
            frame_bit=self._get_frame_bit(control),
            idle_cycles=timeout_cycles,
            cells=cells,
            is_stream=self.interface != "plain",
        )
        for wrapper in self.wrappers:
            video = wrapper.wrap_component(video, self.contents.plan, cells)
        return WrappedBox(video, box) if self.wrappers else box

    def _create_uart_link(self, control: ControlConfig) -> UartPort:
        """Return the box's UART link, which also plays its presets if it has a flash."""
        if not (layout := self.contents.flash_layout):
            return UartPort(control.clock_mhz * 1e6 / control.baud)
        shape_id = compute_shape_checksum(json.loads(self.contents.description))
        single_bank = self.contents.bypass is not None
        return PresetPort(control.clock_mhz, control.baud, layout, shape_id, single_bank)

    def generate_verilog(
        self, control: ControlConfig, name: str = DEFAULT_BOX_NAME, cells: Cells | None = None
    ) -> str:
        """Return the box as Verilog.

        Parameters
        ----------
        control : Control
            The interface over which looks are loaded, and its timing.
        name : str
            The name of the top module.
        cells : Cells, optional
            How memories and multipliers are built. By default they are vendor-neutral.

        Returns
        -------
        str
            The text of one file.
        """
        cells = cells or VerilogCells(name)
        return to_verilog(self.build_component(control, cells), name, cells, self.header_lines)

    @property
    def header_lines(self) -> list[str]:
        """The lines of the comment at the top of the Verilog."""
        return [
            f"Generated by lutloom {version('lutloom')}. This file is yours, under any licence.",
            f"A live box: {self.shape}",
        ]

    def build_manifest(
        self, control: ControlConfig, name: str = DEFAULT_BOX_NAME
    ) -> dict[str, Any]:
        """Return the box's ports, latency, resources and shape.

        Parameters
        ----------
        control : Control
            The interface over which looks are loaded, and its timing.
        name : str
            The name of the top module.

        Returns
        -------
        dict
            The contents of `manifest.json`.
        """
        fields, resources = build_manifest(self.fit.design, name), self.resources
        description = json.loads(self.contents.description)
        return fields | {
            "in_format": "arriraw" if self.shape.raw else "int",
            "latency": fields["latency"] + self.contents.latency - self.contents.plan.latency,
            "brams": resources.brams,
            "multipliers": resources.multipliers,
            "luts": resources.luts,
            "box": {
                "format": self.shape.format,
                "shape": self.shape.names,
                "description": description,
                "description_checksum": compute_description_checksum(description),
                **({"fixed": self.shape.fixed.name} if self.shape.fixed else {}),
                "single_bank": self.shape.single_bank,
                "control": control.kind,
                **({"driver": [f"{name}.h", f"{name}.c"]} if control.kind == "axi" else {}),
                "async_control": control.async_control,
                "clock_mhz": control.clock_mhz,
                "baud": control.baud,
                "frame_bit": self._get_frame_bit(control),
                "max_width": self.shape.max_width,
                "packing": self.shape.raw.packing if self.shape.raw else None,
            },
        }

    def generate_files(
        self, control: ControlConfig, name: str = DEFAULT_BOX_NAME
    ) -> dict[str, str]:
        """Return the Verilog and the manifest, without writing them.

        Parameters
        ----------
        control : Control
            The interface over which looks are loaded, and its timing.
        name : str
            The name of the top module.

        Returns
        -------
        dict
            The text of each file, by its name.
        """
        if not self.fit.sampled:
            check_budget(self.fit.design)
        fields = self.build_manifest(control, name)
        return {
            f"{name}.v": self.generate_verilog(control, name),
            "manifest.json": format_json(fields),
        }
