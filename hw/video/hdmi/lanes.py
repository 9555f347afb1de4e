"""Recovers aligned, deskewed symbols from the bit streams of three TMDS lanes."""

from amaranth import Array, Cat, Const, Module, Mux, Signal, Value
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from ...core.core import delay_signal
from ..timers import add_register
from ..tmds import CONTROL_SYMBOLS, SYMBOL_BITS
from .symbols import PREAMBLE_CYCLES, is_control_symbol, is_valid_symbol

TAP_BITS = 5  # a family's delay line has 32 settings, which span about two bits at 742.5 Mb/s
TAP_SETTLE_CYCLES = 64  # from a change of tap to the first word sampled with it
MIN_EYE_TAPS = 3
MAX_BAD_WINDOWS = 8  # consecutive windows with errors, after which the search restarts
CONTROL_RUN_REPEATS = 4  # repeats of a word that identify a run of control symbols
MAX_SKEW_SYMBOLS = 3  # HDMI allows less than one, and word alignment adds at most two


class LaneAligner(wiring.Component):
    """Finds the centre of the eye of one lane, and the boundary of its symbols.

    Each delay tap is tested for a window of `line_cycles`, which must contain a control period. A
    tap passes if control symbols arrive at an unchanged boundary and every word is a valid symbol.
    The centre of the longest run of passing taps is selected. Only the second of two consecutive
    successful sweeps is used, because the signal may have appeared during the first.

    Members
    -------
    bits
        The next ten received bits, the earliest in bit 0.
    tap
        The setting for the input delay line.
    symbol, locked
        The aligned symbol, and a flag that is high from a successful search until the next search.
    """

    bits: Signal
    tap: Signal
    symbol: Signal
    locked: Signal

    def __init__(self, line_cycles: int) -> None:
        self._window_cycles = TAP_SETTLE_CYCLES + line_cycles
        ports = {"bits": In(SYMBOL_BITS), "tap": Out(TAP_BITS), "symbol": Out(SYMBOL_BITS)}
        super().__init__(ports | {"locked": Out(1)})

    def elaborate(self, platform: object) -> Module:
        m = Module()
        window_done, window_passed = self._check_window(m, *self._align_symbols(m))
        run_length, longest_run = Signal(TAP_BITS + 1), Signal(TAP_BITS + 1)
        centre_tap, confirming, bad_window_count = (
            Signal(TAP_BITS),
            Signal(),
            Signal(range(MAX_BAD_WINDOWS)),
        )
        with m.FSM():
            with m.State("sweeping"), m.If(window_done):
                m.d.sync += [
                    run_length.eq(Mux(window_passed, run_length + 1, 0)),
                    self.tap.eq(self.tap + 1),
                ]
                with m.If(window_passed & (run_length >= longest_run)):
                    m.d.sync += [
                        longest_run.eq(run_length + 1),
                        centre_tap.eq(self.tap - (run_length >> 1)),
                    ]
                with m.If(self.tap.all()):
                    m.next = "choosing"
            with m.State("choosing"):
                has_eye = longest_run >= MIN_EYE_TAPS
                m.d.sync += [run_length.eq(0), longest_run.eq(0), bad_window_count.eq(0)]
                m.d.sync += confirming.eq(has_eye & ~confirming)
                m.next = "sweeping"
                with m.If(has_eye & confirming):
                    m.d.sync += self.tap.eq(centre_tap)
                    m.next = "tracking"
            with m.State("tracking"), m.If(window_done):
                m.d.sync += bad_window_count.eq(Mux(window_passed, 0, bad_window_count + 1))
                with m.If(window_passed):
                    m.d.sync += self.locked.eq(1)
                with m.Elif(bad_window_count == MAX_BAD_WINDOWS - 1):
                    m.d.sync += [self.locked.eq(0), self.tap.eq(0)]
                    m.next = "sweeping"
        return m

    def _align_symbols(self, m: Module) -> tuple[Value, Value]:
        """Drive `symbol`. Return pulses for a run of control symbols, and for a changed boundary.

        A repeated control symbol is received as a rotation of itself, and no other symbol has as
        many transitions. So the bit positions without a transition give the boundary directly, with
        no bit slipping.
        """
        word = add_register(m, self.bits, "word")
        repeats = Signal(CONTROL_RUN_REPEATS, reset_less=True)
        m.d.sync += repeats.eq(Cat(self.bits == word, repeats))
        edges = add_register(m, word ^ word.rotate_right(1), "edges")
        patterns = sorted({symbol ^ _rotate_symbol(symbol, -1) for symbol in CONTROL_SYMBOLS})
        boundary_matches = Cat(
            edges.matches(*(_rotate_symbol(pattern, start) for pattern in patterns))
            for start in range(SYMBOL_BITS)
        )
        detected_boundary = add_register(
            m, Mux(repeats.all(), boundary_matches, 0), "detected_boundary"
        )
        boundary = Signal(SYMBOL_BITS, init=1)  # one-hot
        with m.If(detected_boundary.any()):
            m.d.sync += boundary.eq(detected_boundary)
        two_words = Cat(add_register(m, word, "earlier"), word)
        m.d.sync += self.symbol.eq(
            Cat((two_words[bit : bit + SYMBOL_BITS] & boundary).any() for bit in range(SYMBOL_BITS))
        )
        return detected_boundary.any(), (detected_boundary & ~boundary).any()

    def _check_window(
        self, m: Module, control_detected: Value, boundary_moved: Value
    ) -> tuple[Value, Value]:
        """Return a pulse at the end of each window, and whether that window passed.

        A window passes if it has `control_detected`, no invalid symbol and no `boundary_moved`.
        """
        cycle, done = Signal(range(self._window_cycles + 1)), Signal()
        m.d.sync += [cycle.eq(Mux(done, 0, cycle + 1)), done.eq(cycle == self._window_cycles - 1)]
        settled = add_register(m, (cycle >= TAP_SETTLE_CYCLES) & ~done, "settled")
        invalid_symbol = add_register(m, ~is_valid_symbol(self.symbol), "invalid_symbol")
        has_control, has_error = Signal(), Signal()
        # If the boundary moves, the tap has crossed the edge of the eye, even with no bit errors.
        m.d.sync += [
            has_control.eq(~done & (has_control | (settled & control_detected))),
            has_error.eq(~done & (has_error | (settled & invalid_symbol) | boundary_moved)),
        ]
        return done, has_control & ~has_error


def _rotate_symbol(word: int, bit_count: int) -> int:
    """Return the ten-bit `word` rotated left by `bit_count`, which may be negative."""
    return Const.cast(Const(word, SYMBOL_BITS).rotate_left(bit_count)).value


def deskew_lanes(m: Module, symbols: list[Value]) -> list[Value]:
    """Return `symbols` with the early lanes delayed, so that control periods end simultaneously.

    A bit error can move the end of one period, so new delays apply only after two consecutive equal
    measurements.
    """
    end_histories, histories = [], []
    for lane, symbol in enumerate(symbols):
        controls = Signal(PREAMBLE_CYCLES + 1, name=f"controls{lane}", reset_less=True)
        m.d.sync += controls.eq(Cat(is_control_symbol(symbol), controls))
        # Bit k is set if a control period ended k cycles ago.
        end_history = Signal(MAX_SKEW_SYMBOLS + 1, name=f"ending{lane}", reset_less=True)
        m.d.sync += end_history.eq(Cat(controls[1:].all() & ~controls[0], end_history))
        end_histories.append(end_history)
        history = [symbol]
        for _ in range(MAX_SKEW_SYMBOLS):
            history.append(delay_signal(m, history[-1], 1, f"skewed{lane}"))
        histories.append(history)

    ages = Cat(
        Cat(end_history[1] | end_history[3], end_history[2] | end_history[3])
        for end_history in end_histories
    )
    previous_ages, delays = Signal.like(ages, name="measured"), Signal.like(ages, name="delays")
    last_lane_ended = (
        Cat(lane_history.any() for lane_history in end_histories).all()
        & Cat(lane_history[0] for lane_history in end_histories).any()
    )
    with m.If(last_lane_ended):
        m.d.sync += previous_ages.eq(ages)
        with m.If(previous_ages == ages):
            m.d.sync += delays.eq(ages)
    return [
        add_register(m, Value.cast(Array(history)[delays.word_select(lane, 2)]), f"lane{lane}")
        for lane, history in enumerate(histories)
    ]
