"""Finds options with which a rejected look compiles. Each suggestion is verified by compiling
it.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from time import thread_time

from ...base import deadline
from ...base.option_names import format_option
from ...base.plural import format_count
from ..ir.processlist import ProcessList
from ..lower.resample import get_max_cube_size
from .design import Design
from .failures import list_looser_bounds, search_bounds
from .loss import add_loss
from .request import CompileRequest

TIMEOUT_S = 9.0  # in CPU time, for the whole search
INITIAL_CUBE_SIZE = 33  # larger cubes are slow to compile, so they are tried later

TryCompile = Callable[[ProcessList, CompileRequest], Design | None]


def suggest_options(
    look: ProcessList, request: CompileRequest, try_compile: TryCompile
) -> Iterator[str]:
    """Yield messages that name options with which `look` compiles: fewer lanes, a looser bound or a
    smaller cube.

    The searches share `TIMEOUT_S`. Each may use the remaining time, less a fraction for each later
    search.
    """
    search = _SuggestionSearch(look, replace(request, widths={}, fast=True), try_compile)
    searches = [search.suggest_single_lane] if request.pixels_per_clock > 1 else []
    searches += [search.suggest_looser_bound]
    searches += [search.suggest_smaller_cube] if get_max_cube_size(look) else []
    remaining_s, has_suggestion, is_complete = TIMEOUT_S, False, True
    for index, iter_suggestions in enumerate(searches):
        best, start_s = None, thread_time()
        try:
            with deadline.limit_cpu_time(remaining_s * 2 / (len(searches) - index + 1)):
                for suggestion in iter_suggestions():
                    best = suggestion
        except deadline.DeadlineExceeded:
            is_complete = False
        remaining_s -= thread_time() - start_s
        if best:
            has_suggestion = True
            yield best
    if not has_suggestion and is_complete:
        yield "no looser bound that was tried would work"
    elif not has_suggestion:
        yield (
            f"no working option was found in {TIMEOUT_S:g} s; try a looser "
            f"{format_option('--max-error')} or fewer bits"
        )


@dataclass(frozen=True)
class _SuggestionSearch:
    """Each method yields successively better suggestions of one kind, so that a timeout can
    interrupt it.
    """

    look: ProcessList
    request: CompileRequest
    try_compile: TryCompile

    def _try_with_options(self, **changes: object) -> Design | None:
        """Return the design for the request with `changes` applied, or None if it does not
        compile.
        """
        return self.try_compile(self.look, replace(self.request, **changes))

    def suggest_single_lane(self) -> Iterator[str]:
        """Yield a suggestion if the look compiles at one pixel per cycle."""
        if self._try_with_options(pixels_per_clock=1):
            yield f"{format_option('--pixels-per-clock', 1)} would work"

    def suggest_smaller_cube(self) -> Iterator[str]:
        """Bisect the cube size, and yield a suggestion for each size that compiles with a lower
        error.

        A larger cube can have a higher error, since that depends on where its points fall.
        """
        feasible_size, infeasible_size, min_error = 1, get_max_cube_size(self.look), math.inf
        while (
            size := min(
                (feasible_size + infeasible_size) // 2,
                max(INITIAL_CUBE_SIZE, 2 * feasible_size - 1),
            )
        ) > feasible_size:
            design = self._try_with_options(cube_size=size)
            if design is None:
                infeasible_size = size
                continue
            feasible_size, error = size, add_loss(design).error_budget
            if error < min_error:
                min_error = error
                yield (
                    f"{format_option('--cube-size', size)} would work, but it changes the look: "
                    f"the measured error is then {format_count(error, design.output.unit, '.3g')}"
                )

    def suggest_looser_bound(self) -> Iterator[str]:
        """Yield a suggestion for each successively tighter bound at which the look compiles."""
        bounds = list_looser_bounds(self.request)
        return search_bounds(bounds, lambda bound: self._try_with_options(bound=bound))
