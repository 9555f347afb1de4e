"""Checks a player's trace against the expected transfers, and the rules of the handshakes."""

from collections.abc import Iterable, Sequence
from itertools import accumulate
from typing import Any

from .files import NAME, Columns
from .player import Trace


def find_first_difference(actual: Iterable[object], expected: Iterable[object]) -> int | None:
    """Return the first index that both `actual` and `expected` have, and at which they differ."""
    return next((k for k, (a, b) in enumerate(zip(actual, expected, strict=False)) if a != b), None)


def parse_values(port: str, texts: Sequence[str]) -> list[int]:
    """Return the values of the hexadecimal `texts` of `port`, which must have no undefined bits."""
    if "".join(texts).strip("0123456789abcdef"):
        undefined_text = next(text for text in texts if text.strip("0123456789abcdef"))
        raise AssertionError(f"{port} is {undefined_text}")
    return [int(text, 16) for text in texts]


def format_transfer(transfer: dict[str, int]) -> str:
    return ", ".join(f"{port} = 0x{value:x}" for port, value in transfer.items())


def format_pixel(transfer: dict[str, int], layout: dict[str, Any], lane: int) -> str:
    """Format the pixel in `lane` of the transfer's first port, whose first channel is lowest."""
    channels, bits = layout["channels"], layout["bits"]
    word = next(iter(transfer.values())) >> (lane * len(channels) * bits)
    codes = (
        (word >> (channel_index * bits)) % (1 << bits) for channel_index in range(len(channels))
    )
    return " ".join(f"{name}={code}" for name, code in zip(channels, codes, strict=True))


def get_transfer(columns: Columns, index: int) -> dict[str, int]:
    return {port: values[index] for port, values in columns.items()}


def describe_mismatch(
    layout: dict[str, Any],
    input_transfer: dict[str, int],
    expected: dict[str, int],
    actual: dict[str, int],
) -> str:
    """Describe the first wrong pixel of `actual`, or all its ports if no pixel is wrong."""
    for lane in range(layout["lanes"]):
        expected_pixel, actual_pixel = (
            format_pixel(transfer, layout["output"], lane) for transfer in (expected, actual)
        )
        if expected_pixel != actual_pixel:
            text = f"expected {expected_pixel}, found {actual_pixel}"
            if layout["input"]:
                input_pixel = format_pixel(input_transfer, layout["input"], lane)
                text = f"for the input {input_pixel}, {text}"
            return text + f" (lane {lane})" * (layout["lanes"] > 1)
    return f"expected {format_transfer(expected)}, found {format_transfer(actual)}"


class TraceChecker:
    """Checks one run of the design that `setup` describes, which should turn `inputs` into
    `outputs`.
    """

    def __init__(
        self, setup: dict[str, Any], inputs: Columns, outputs: Columns, trace: Trace
    ) -> None:
        self.setup, self.inputs, self.outputs, self.trace = setup, inputs, outputs, trace
        self.output_count = len(next(iter(outputs.values())))
        source_valid, source_ready = trace["source_valid"], trace["source_ready"]
        self.offer_cycles = [k for k, valid in enumerate(source_valid) if valid == "1"]
        self.accept_cycles = [k for k in self.offer_cycles if source_ready[k] == "1"]
        self.valid_cycles = [k for k, valid in enumerate(trace["sink_valid"]) if valid == "1" and k]
        # The index of the output on each of `valid_cycles`. A stalled output appears repeatedly.
        is_ready = (trace["sink_ready"][k] == "1" for k in self.valid_cycles)
        *self.output_indices, self.received_count = accumulate(is_ready, initial=0)

    def check_handshakes(self) -> None:
        """Assert that the handshakes are defined, and that a stalled output stays valid."""
        valid, ready = self.trace["sink_valid"], self.trace["sink_ready"]
        source_ready = self.trace["source_ready"]
        parse_values(self.setup["output"]["valid"], sorted(set(valid[1:])))
        parse_values(self.setup["input"]["ready"], [*{source_ready[k] for k in self.offer_cycles}])
        for cycle, index in zip(self.valid_cycles, self.output_indices, strict=True):
            if ready[cycle] == "0" and valid[cycle + 1 : cycle + 2] == ["0"]:
                raise AssertionError(f"output {index} was withdrawn before it was accepted")

    def check_values(self) -> None:
        """Assert that every valid output, even a stalled one, is the expected transfer."""
        indices = [index for index in self.output_indices if index < self.output_count]
        actual = {
            port: parse_values(port, [self.trace[port][k] for k in self.valid_cycles])
            for port in self.outputs
        }
        differences = [
            find_first_difference(actual[port], map(values.__getitem__, indices))
            for port, values in self.outputs.items()
        ]
        if (k := min((k for k in differences if k is not None), default=None)) is not None:
            layout = self.setup["pixels"]
            transfer = get_transfer(self.inputs, indices[k]) if layout["input"] else {}
            expected = get_transfer(self.outputs, indices[k])
            message = describe_mismatch(layout, transfer, expected, get_transfer(actual, k))
            raise AssertionError(f"{NAME}.outputs.txt:{indices[k] + 2}: {message}")
        assert len(indices) == len(self.output_indices), "there are more outputs than expected"

    def check_latency(self) -> None:
        """Assert that no input after the first is stalled, and that the latency is fixed."""
        latency, first_cycle = self.setup["latency"], min(self.accept_cycles, default=0)
        offer_cycles = (cycle for cycle in self.offer_cycles if cycle >= first_cycle)
        index = find_first_difference(offer_cycles, [*self.accept_cycles, None])
        assert not index, f"input {index} is stalled, though the sink is always ready"
        expected_cycles = [cycle + latency for cycle in self.accept_cycles]
        if self.valid_cycles != expected_cycles[: len(self.valid_cycles)]:
            raise AssertionError(f"the latency is not {latency}")

    def check_completion(self) -> None:
        """Assert that the run received every output."""
        assert self.received_count >= self.output_count, f"output {self.received_count} timed out"
