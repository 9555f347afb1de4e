"""The area and timing figures of a board's bitstream."""

from collections.abc import Mapping
from dataclasses import dataclass

from .synth import Synthesis


@dataclass(frozen=True)
class Bitstream(Synthesis):
    """The area and timing of a whole board's design, as `bitstream` returns them.

    It also has the attributes of `Synthesis`. Their counts include the board's video logic, and
    `freq_mhz` and `fmax_mhz` are those of the look's own clock, "steady". On an AMD board the
    counts come from Yosys, and no clock has an `fmax_mhz` unless Vivado has run.

    Attributes
    ----------
    board : str
        The board's name.
    mode : str
        The video mode's name.
    pixel_mhz : float
        The test pattern's pixel rate. An input brings its own.
    clocks : mapping
        `freq_mhz` and `fmax_mhz` of each clock, by its name. "crossing", where there is one,
        stands for the tightest path between two clocks. "serial" has `rated_mhz` too where the
        mode runs it beyond the rating of the output registers; its `fmax_mhz` is then the logic's.
    file : str
        The bitstream's name in its directory, or that of the Vivado script which will make it.
    """

    board: str
    mode: str
    pixel_mhz: float
    clocks: Mapping[str, Mapping[str, float]]
    file: str

    def _serialise_fields(self) -> dict[str, object]:
        return super()._serialise_fields() | {
            "board": self.board,
            "mode": self.mode,
            "pixel_mhz": self.pixel_mhz,
            "clocks": {name: dict(clock) for name, clock in self.clocks.items()},
            "file": self.file,
        }
