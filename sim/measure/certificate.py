"""Verifies a design on every input, and saves the partial result in the cache while it runs."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...base import cache
from ...base.errors import InputError, ToolError
from ...base.option_names import format_option
from ...base.tool import find_cxx_command
from ...gen.compiler.certify import MAX_EXCEPTIONS, Certificate, count_inputs
from ...gen.compiler.design import Design
from ...gen.ir.stimulus import generate_stimulus
from ..workers import Workers, create_workers
from .checkpoint import ChecksummedJsonFile
from .grid import split_remaining_rows
from .prefilter import VerificationResult, get_prefilter, verify_rows
from .resume import accumulate_chunks

CHUNK_PIXELS = 1 << 23  # A second or two of work, which amortises the overhead per chunk.
MAX_IN_PROCESS_INPUTS = 1 << 24  # Verifying these takes less time than starting a worker.
FINGERPRINT_PIXELS = 4096


def can_certify() -> bool:
    """Return whether the C++ compiler that `certify_design` needs is available."""
    try:
        return bool(find_cxx_command())
    except ToolError:
        return False


def certify_design(
    design: Design, jobs: int | None = None, scheduler: str | None = None
) -> Certificate | None:
    """Verify `design` on every input, or load the cached result, and return its certificate.

    Return None if more inputs miss the bound than an exception table can hold. Raise `ToolError` if
    a C++ compiler is needed and there is none. This function is a `Certifier`.
    """
    design, total_input_count = design.without_wrappers, count_inputs(design.input)
    # Sampled outputs identify nodes that are defined outside lutloom, whose code is not hashed.
    fingerprint = design.reference(generate_stimulus(design.input, FINGERPRINT_PIXELS)).astype(
        np.float32
    )
    # The assignment of hard multipliers changes no output, so it must not change the key.
    stages = [stage.assign_multipliers(()) for stage in design.plan.stages]
    content = (
        design.look.nodes,
        fingerprint,
        stages,
        design.input,
        design.output,
        float(design.bound),
        design.request.tolerance.max_delta_e and design.request.delta_e,
    )
    file = ChecksummedJsonFile(_get_certificate_directory(), "certificate", "findings", content)
    with cache.hold_cache_lock(file.path.stem):
        result = file.read(_parse_result)
        if result is None or not _is_finished(result, total_input_count):
            if not can_certify():
                raise ToolError(
                    "certifying a look with formulas needs a C++ compiler: install g++ or clang++, "
                    "or name one in CXX\n"
                    f"  {format_option('--no-certify')} needs no compiler, and measures the error "
                    "on a sample instead"
                )
            if jobs is None and scheduler is None and total_input_count <= MAX_IN_PROCESS_INPUTS:
                jobs = 1
            result = _verify_remaining_inputs(design, file, result, create_workers(jobs, scheduler))
    if len(result.misses) > MAX_EXCEPTIONS:
        return None
    return Certificate(result.misses, result.max_error, result.active_limits, result.max_delta_e)


def _get_certificate_directory() -> Path:
    return cache.get_cache_directory() / "certificates"


def _verify_remaining_inputs(
    design: Design, file: ChecksummedJsonFile, result: VerificationResult | None, pool: Workers
) -> VerificationResult:
    """Verify the inputs that `result` does not cover yet, and return the combined result.

    Progress is saved to `file` periodically, and also on an interruption.
    """
    total_input_count = count_inputs(design.input)

    def iter_chunks(done_count: int) -> Iterator[VerificationResult]:
        get_prefilter(design)  # Compile the kernels once, before the workers need them.
        return pool.map(verify_rows, design, split_remaining_rows(design, done_count, CHUNK_PIXELS))

    with pool:
        return accumulate_chunks(
            "Certifying",
            total_input_count,
            result,
            iter_chunks,
            get_input_count=lambda part: part.input_count,
            save_result=lambda total: _save_result(file, total),
            should_stop=lambda total: _is_finished(total, total_input_count),
        )


def _save_result(file: ChecksummedJsonFile, result: VerificationResult) -> None:
    state = {
        "inputs": result.input_count,
        "misses": result.misses,
        "worst": result.max_error,
        "acting": result.active_limits,
        "delta_e": result.max_delta_e,
    }
    try:
        file.write(state)
    except InputError as error:
        raise cache.make_cache_error(str(error)) from None


def _is_finished(result: VerificationResult, total_input_count: int) -> bool:
    """Return whether `result` covers all inputs, or already has too many misses to certify."""
    return result.input_count == total_input_count or len(result.misses) > MAX_EXCEPTIONS


def _parse_result(state: dict[str, Any]) -> VerificationResult:
    misses, active_limits = np.array(state["misses"], np.int64), np.array(state["acting"], bool)
    return VerificationResult(
        state["inputs"],
        misses.reshape(-1, 3),
        state["worst"],
        active_limits.reshape(-1, 2),
        state["delta_e"],
    )
