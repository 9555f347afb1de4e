"""Reports tables as soon as they are fitted, so that a host can send them during the rest
of the fit.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

from ...hw.core.plan import Plan
from ...hw.stages.curve import CurveStage, PiecewisePolynomial
from .contents import TableUpload, encode_stage, list_uploads
from .slots import CurveSlot, Slot

UploadCallback = Callable[[Mapping[int, TableUpload]], None]  # takes uploads by table index

_observer: ContextVar[tuple[Sequence[Slot], UploadCallback] | None] = ContextVar(
    "observer", default=None
)


@contextmanager
def observe_tables(slots: Sequence[Slot], callback: UploadCallback) -> Iterator[None]:
    """Call `callback` for each channel of a curve, and for each design that is about to be
    measured, that is fitted to `slots` within the block.

    The fitter may try several designs and caches curves, so its result may have other tables.
    """
    token = _observer.set((slots, callback))
    try:
        yield
    finally:
        _observer.reset(token)


def report_plan(slots: Sequence[Slot], plan: Plan) -> None:
    """Pass all tables of `plan` to any observer of `slots`."""
    if (observer := _observer.get()) and observer[0] == slots:
        observer[1](dict(enumerate(list_uploads(plan))))


def report_channel(
    slot_index: int, slot: CurveSlot, channel: int, piecewise: PiecewisePolynomial
) -> None:
    """Pass the tables of `piecewise` to any observer that has `slot` at `slot_index`."""
    if not (observer := _observer.get()):
        return
    slots, callback = observer
    if slot in slots[slot_index : slot_index + 1]:
        uploads = encode_stage(CurveStage((piecewise,)))
        first_index = sum(x.table_count for x in slots[:slot_index]) + channel * len(uploads)
        callback(dict(enumerate(uploads, first_index)))
