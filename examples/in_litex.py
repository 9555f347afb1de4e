"""Puts a compiled look between two LiteX stream endpoints.

In a SoC, write `self.grade = Grade(platform, look, "build/grade")`, and connect its `sink` and
`source`. Wrap it in `ClockDomainsRenamer` for a video clock. Run alone, it prints its Verilog.
"""

from pathlib import Path

from litex.build.generic_platform import GenericPlatform
from litex.gen import LiteXModule
from litex.gen.fhdl.verilog import convert
from litex.soc.interconnect import stream
from migen import Cat, ClockDomain, ClockSignal, Instance, ResetSignal

import lutloom

BITS = 10
PIXEL = [("r", BITS), ("g", BITS), ("b", BITS)]


class Grade(LiteXModule):
    """A LiteX module that applies `look` between its `sink` and `source`, built into `folder`."""

    def __init__(
        self, platform: GenericPlatform, look: lutloom.ProcessList, folder: str, name: str = "grade"
    ) -> None:
        self.sink = sink = stream.Endpoint(PIXEL, name="sink")
        self.source = source = stream.Endpoint(PIXEL, name="source")

        video = lutloom.Video(interface="stream")
        self.design = lutloom.compile(look, in_bits=BITS, out_bits=BITS, user_bits=1, video=video)
        lutloom.build(self.design, folder, name=name)
        platform.add_source(f"{folder}/{name}.v")

        # A payload is the pixel, the user bits and `last`. The one user bit carries `first`.
        self.specials += Instance(
            name,
            i_clk=ClockSignal(),
            i_rst=ResetSignal(),
            i_i__valid=sink.valid,
            o_i__ready=sink.ready,
            i_i__payload=Cat(sink.r, sink.g, sink.b, sink.first, sink.last),
            o_o__valid=source.valid,
            i_o__ready=source.ready,
            o_o__payload=Cat(source.r, source.g, source.b, source.first, source.last),
        )


if __name__ == "__main__":
    platform = GenericPlatform("", io=[])
    grade = Grade(platform, lutloom.load(Path(__file__).with_name("grade.cc")), "out/litex")
    grade.cd_sys = ClockDomain("sys")
    ports = {grade.cd_sys.clk, grade.cd_sys.rst, *grade.sink.flatten(), *grade.source.flatten()}
    print(convert(grade, ports, platform=platform, name="top").main_source)
