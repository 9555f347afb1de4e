"""The ten-bit symbols that HDMI adds to those of DVI, and decoders for both sets."""

from collections.abc import Sequence

from amaranth import Cat, Value

from ..tmds import CONTROL_SYMBOLS, should_use_xnor

# A data island carries four bits in each symbol.
TERC4 = (
    *(0b1010011100, 0b1001100011, 0b1011100100, 0b1011100010),
    *(0b0101110001, 0b0100011110, 0b0110001110, 0b0100111100),
    *(0b1011001100, 0b0100111001, 0b0110011100, 0b1011000110),
    *(0b1010001110, 0b1001110001, 0b0101100011, 0b1011000011),
)
VIDEO_GUARD = (0b1011001100, 0b0100110011, 0b1011001100)  # by lane
ISLAND_GUARD = 0b0100110011  # on lanes 1 and 2. Lane 0 has TERC4, with ones above the syncs.
# CTL0 to CTL3, from the lowest bit: lane 1 has the first two, and lane 2 the others.
VIDEO_PREAMBLE, ISLAND_PREAMBLE = 0b0001, 0b0101

GUARD_CYCLES = 2
PREAMBLE_CYCLES = 8
MIN_CONTROL_CYCLES = 12  # the shortest control period, including the preamble


def is_control_symbol(symbol: Value) -> Value:
    return symbol.matches(*CONTROL_SYMBOLS)


def decode_symbol_index(table: Sequence[int], symbol: Value) -> Value:
    """Return logic that gives the index of `symbol` in `table`, or 0 if it is absent."""
    return Cat(
        symbol.matches(*(entry for index, entry in enumerate(table) if (index >> bit) & 1))
        for bit in range((len(table) - 1).bit_length())
    )


def decode_tmds_byte(symbol: Value) -> Value:
    """Return the data byte of `symbol`, by undoing the inversion and then the XOR or XNOR chain."""
    transition_minimised = symbol[:8] ^ symbol[9].replicate(8)
    return Cat(
        transition_minimised[0],
        transition_minimised[1:] ^ transition_minimised[:7] ^ (~symbol[8]).replicate(7),
    )


def is_valid_symbol(symbol: Value) -> Value:
    """Return whether a transmitter can produce `symbol`, which is true of about half of all words.

    An encoder chooses XOR or XNOR from the byte's value. TERC4 and the guard bands obey the same
    rule.
    """
    return is_control_symbol(symbol) | (symbol[8] != should_use_xnor(decode_tmds_byte(symbol)))
