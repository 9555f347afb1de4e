"""Unpacks 32-bit words into 12-bit photosite codes (RDD 31, 5.1.2).

The words form a bit string of 24-bit pairs, whose low half is the earlier photosite. In RDD 31 that
string runs from each word's top bit down, and in the ALEXA Mini's files from its lowest bit up.
Reversing the bytes of each word, and then of each pair, therefore converts one packing to the
other.
"""

import numpy as np
from amaranth import Cat, Module, Mux, Signal, Value
from amaranth.lib import stream, wiring
from amaranth.lib.data import ArrayLayout, StructLayout
from amaranth.lib.wiring import In, Out
from numpy.typing import ArrayLike, NDArray

CODE_BITS = 12
WORD_BITS = 32
PACKINGS = DEFAULT_PACKING, MINI_PACKING = "alexa", "mini"
WORD_LAYOUT = StructLayout({"data": WORD_BITS, "first": 1})
PAIR_LAYOUT = StructLayout({"codes": ArrayLayout(CODE_BITS, 2), "first": 1})


def check_packing(packing: str) -> str:
    """Return `packing`, or raise `ValueError` if it is not one of `PACKINGS`."""
    if packing not in PACKINGS:
        raise ValueError(f"packing must be {' or '.join(PACKINGS)}, not {packing!r}")
    return packing


def unpack_codes(words: ArrayLike, packing: str = DEFAULT_PACKING) -> NDArray[np.integer]:
    """Return the codes of every complete pair in `words`, in sensor order."""
    is_mini = packing == MINI_PACKING
    octets = np.asarray(words).astype("<u4" if is_mini else ">u4").view(np.uint8)
    pair_bytes = octets[: len(octets) // 3 * 3].reshape(-1, 3).T.astype(np.uint16)
    high, middle, low = pair_bytes[::-1] if is_mini else pair_bytes
    earlier = ((middle & 0xF) << 8) | low
    later = (high << 4) | (middle >> 4)
    return np.stack([earlier, later], axis=1).ravel()


class Unpacker(wiring.Component):
    """Unpacks ARRIRAW words into 12-bit photosite codes (RDD 31, 5.1.2), in the `sync` domain.

    Three words give four pairs of photosites, at up to one pair per cycle. Both streams have
    back-pressure, and no combinational path joins them.

    Parameters
    ----------
    packing : {"alexa", "mini"}
        That of RDD 31, or the ALEXA Mini's: two codes in three bytes, the lowest bits first.

    Members
    -------
    words : In(stream.Signature)
        The payload has 32 bits of `data`, and `first`, which begins a new group of three words.
    pairs : Out(stream.Signature)
        The payload has two 12-bit `codes`, the earlier at index 0, and `first`, which is high on
        the pair that a first word begins with.

    Raises
    ------
    ValueError
        If `packing` is unknown.
    """

    words: stream.Interface
    pairs: stream.Interface

    def __init__(self, *, packing: str = DEFAULT_PACKING) -> None:
        self._packing = check_packing(packing)
        super().__init__(
            {
                "words": In(stream.Signature(WORD_LAYOUT)),
                "pairs": Out(stream.Signature(PAIR_LAYOUT)),
            }
        )

    def elaborate(self, platform: object) -> Module:
        m = Module()
        words, pairs = (
            stream.Signature(WORD_LAYOUT).create(),
            stream.Signature(PAIR_LAYOUT).create(),
        )
        _add_register_slice(m, self.words, words, "word")
        _add_register_slice(m, pairs, self.pairs, "pair")

        word, leftover = self._reorder_bytes(words.payload.data), Signal(24, reset_less=True)
        leftover_bytes = Signal(2)  # bytes of the previous word that remain in `leftover`
        has_leftover_pair, first = leftover_bytes == 3, words.payload.first
        split_pair = Mux(
            leftover_bytes[1], Cat(word[24:], leftover[:16]), Cat(word[16:], leftover[:8])
        )
        pair = Mux(
            has_leftover_pair, leftover, Mux(first | (leftover_bytes == 0), word[8:], split_pair)
        )
        m.d.comb += [
            pairs.payload.codes.eq(self._reorder_bytes(pair)),
            pairs.payload.first.eq(first & ~has_leftover_pair),
            pairs.valid.eq(words.valid | has_leftover_pair),
            words.ready.eq(pairs.ready & ~has_leftover_pair),
        ]
        with m.If(pairs.valid & pairs.ready):
            m.d.sync += [
                leftover.eq(word),
                leftover_bytes.eq(Mux(pairs.payload.first, 1, leftover_bytes + 1)),
            ]
        return m

    def _reorder_bytes(self, value: Value) -> Value:
        """Return the word or pair `value`, with its bytes reversed if the packing is the ALEXA
        Mini's.
        """
        if self._packing != MINI_PACKING:
            return value
        return Cat(value[offset : offset + 8] for offset in reversed(range(0, len(value), 8)))


def _add_register_slice(
    m: Module, source: stream.Interface, sink: stream.Interface, name: str
) -> None:
    """Connect `source` to `sink` through a skid buffer: full throughput, with no combinational path
    even for `ready`.
    """
    incoming = source.payload.as_value()
    output_register, skid_register = (
        Signal(len(incoming), name=f"{name}_{part}", reset_less=True) for part in ("output", "skid")
    )
    valid, skid_empty = Signal(name=f"{name}_valid"), Signal(name=f"{name}_empty", init=1)
    m.d.comb += [
        sink.payload.eq(output_register),
        sink.valid.eq(valid),
        source.ready.eq(skid_empty),
    ]
    with m.If(skid_empty):
        m.d.sync += [skid_register.eq(incoming), skid_empty.eq(~source.valid)]
    with m.If(sink.ready | ~valid):
        m.d.sync += [
            output_register.eq(Mux(skid_empty, incoming, skid_register)),
            valid.eq(source.valid | ~skid_empty),
            skid_empty.eq(1),
        ]
