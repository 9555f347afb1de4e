# The public API. Type checkers read these imports, and `lazy_loader` runs them on demand.

from .api.box import bitstream_box, build_box, compile_box, simulate_box
from .api.box_measure import report_box, synthesise_box
from .api.core import build, compile, simulate
from .api.external import report_dut, report_response, write_stimulus
from .api.grab import grab
from .base.errors import (
    FitError,
    InputError,
    LinkError,
    LutloomError,
    LutloomWarning,
    ToolError,
)
from .boards.families.ecp5 import ECP5Cells
from .boards.flow.bitstream import bitstream
from .boards.flow.bitstream_result import Bitstream
from .boards.flow.synth import Synthesis, synthesise
from .gen.box.build import BoxDesign
from .gen.box.load_file import LoadFile, read_load_file
from .gen.compiler.design import Design
from .gen.emit.files import component
from .gen.fit.target import Widths
from .gen.formats.readers import load
from .gen.formats.writer import save
from .gen.ir.nodes import CDL, LUT1D, LUT3D, Exponent, Log, Matrix, Range, Spline
from .gen.ir.processlist import ProcessList
from .gen.raw import Arriraw, RawHeader, log_c, read_header, read_sensor_rgb
from .gen.video.adapter import Video
from .hw.raw.front_end import FrontEnd
from .hw.raw.photosite import Lineariser
from .hw.raw.unpack import Unpacker
from .live.client import Box
from .live.fitting import Loaded
from .live.grab import Frame
from .live.load_file import write_load_file
from .live.preset_store import Preset
from .live.source import Source
from .sim.measure.sweep import Sweep
from .sim.raw.clip import DevelopedClip, develop_clip
from .sim.raw.develop import Development, develop
from .sim.report import Report, report
from .sim.run.simulate import Simulation
from .sim.testbench.write import testbench

__all__ = [
    "CDL",
    "LUT1D",
    "LUT3D",
    "Arriraw",
    "Bitstream",
    "Box",
    "BoxDesign",
    "Design",
    "DevelopedClip",
    "Development",
    "ECP5Cells",
    "Exponent",
    "FitError",
    "Frame",
    "FrontEnd",
    "InputError",
    "Lineariser",
    "LinkError",
    "LoadFile",
    "Loaded",
    "Log",
    "LutloomError",
    "LutloomWarning",
    "Matrix",
    "Preset",
    "ProcessList",
    "Range",
    "RawHeader",
    "Report",
    "Simulation",
    "Source",
    "Spline",
    "Sweep",
    "Synthesis",
    "ToolError",
    "Unpacker",
    "Video",
    "Widths",
    "bitstream",
    "bitstream_box",
    "build",
    "build_box",
    "compile",
    "compile_box",
    "component",
    "develop",
    "develop_clip",
    "grab",
    "load",
    "log_c",
    "read_header",
    "read_load_file",
    "read_sensor_rgb",
    "report",
    "report_box",
    "report_dut",
    "report_response",
    "save",
    "simulate",
    "simulate_box",
    "synthesise",
    "synthesise_box",
    "testbench",
    "write_load_file",
    "write_stimulus",
]
