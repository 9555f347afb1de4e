"""The status of a board's video input. docs/protocol.md specifies the same layout for hosts."""

from amaranth.lib.data import StructLayout

ENCODINGS = ("rgb", "ycbcr601", "ycbcr709", "ycbcr2020")
# The coding of the pixels on the three lanes. `encoding` indexes `ENCODINGS`.
PIXEL_FORMAT = StructLayout({"encoding": 2, "legal": 1, "subsampled": 1})
# No source has R'G'B' at 4:2:2, so that value stands for the test pattern: full range, at 4:4:4.
PATTERN_FORMAT = PIXEL_FORMAT.const({"subsampled": 1})

LINK_STATUS = StructLayout(
    {
        "format": PIXEL_FORMAT,
        "locked": 1,  # the lanes carry symbols
        "readable": 1,  # they also have a known, supported `format`
        "hdmi": 1,  # rather than DVI
        "audio": 1,
    }
)

RATE_UNIT = 4096  # the `rate` field counts input cycles per this many steady clock cycles
INPUT_STATUS = StructLayout(
    {
        "link": LINK_STATUS,
        "at_rate": 1,  # the input clock has the mode's rate
        "present": 1,  # the input is shown, rather than the test pattern
        "interlaced": 1,
        "wired": 1,  # a parallel input, which cannot report its format
        "muted": 1,  # the source has set AVMUTE
        "spare": 3,
        "rate": 16,
        "width": 16,
        "lines": 16,  # of a field, if interlaced
        "field_clocks": 32,  # steady clock cycles from one vsync to the next
    }
)
