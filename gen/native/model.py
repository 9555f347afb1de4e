"""Runs the integer models of stages, as native code where that pays."""

from collections.abc import Sequence
from functools import lru_cache, partial

from ...hw.datapath.fixed_point import Span
from ...hw.stages.stage import Stage, run_stages
from .adaptive import AdaptiveFunction


@lru_cache(8)
def get_fast_model(stages: tuple[Stage, ...], input_spans: Sequence[Span]) -> AdaptiveFunction:
    """Return the bit-exact model of `stages`, for three planes that usually lie in `input_spans`.

    It is cached here, so that no design holds native code in its own state.
    """
    table_size = sum(stage.model_table_size for stage in stages)
    return AdaptiveFunction(partial(run_stages, stages), input_spans, table_size)
