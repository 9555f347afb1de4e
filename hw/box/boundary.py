"""Finds the cycles in which a box may switch looks: at a frame start, or while video is absent.

Each function returns a signal that is high in the cycle after such a word, or such a pause.
"""

from amaranth import Module, Signal, Value

from ..core.core import delay_signal

# A stream that stops within a frame is idle only after this many times the usual timeout.
PARTIAL_FRAME_TIMEOUT_FACTOR = 16
_FRAME_WORD_BITS = 26  # enough for 8K at one pixel a word


def detect_plain_boundary(m: Module, valid: Value, marker: Value, idle_cycles: int) -> Value:
    """Detect a rise of `marker`, whether `valid` or not, or `idle_cycles` without a valid word."""
    previous_marker = Signal(init=1)
    m.d.sync += previous_marker.eq(marker)
    boundary = (marker & ~previous_marker) | detect_idle(m, valid, idle_cycles)
    return delay_signal(m, boundary, 1, "boundary")


def detect_stream_boundary(
    m: Module, valid: Value, marker: Value, offered: Value, idle_cycles: int
) -> Value:
    """Detect a rise of `marker` from one `valid` word to the next, or a stream that has stopped.

    `offered` is high while the source has a word, so back-pressure never counts as a pause. A
    stream does not mark the end of a frame, so `idle_cycles` applies only to a frame with as many
    words as the one before it.
    """
    previous_marker = Signal()
    with m.If(valid):
        m.d.sync += previous_marker.eq(marker)
    frame_start = valid & marker & ~previous_marker

    word_count, previous_word_count = Signal(_FRAME_WORD_BITS), Signal(_FRAME_WORD_BITS)
    was_valid = delay_signal(m, valid, 1, "counted", reset=True)
    with m.If(delay_signal(m, frame_start, 1, "frame_start", reset=True)):
        m.d.sync += [previous_word_count.eq(word_count), word_count.eq(1)]
    with m.Elif(was_valid):
        m.d.sync += word_count.eq(word_count + 1)
    frame_complete = delay_signal(m, word_count == previous_word_count, 1, "frame_complete")

    active = valid | delay_signal(m, offered, 1, "offered")
    stopped = (frame_complete & detect_idle(m, active, idle_cycles)) | detect_idle(
        m, active, PARTIAL_FRAME_TIMEOUT_FACTOR * idle_cycles
    )
    return delay_signal(m, frame_start | stopped, 1, "boundary")


def detect_idle(m: Module, active: Value, cycle_count: int) -> Value:
    """Return a signal that is high once `active` has been low for `cycle_count` cycles, rounded up
    to a power of two.
    """
    count = Signal((cycle_count - 1).bit_length() + 1, name="idle_count")
    was_active = delay_signal(m, active, 1, "active")
    with m.If(was_active):
        m.d.sync += count.eq(0)
    with m.Elif(~count[-1]):
        m.d.sync += count.eq(count + 1)
    return count[-1] & ~was_active
