"""Checks that each frame from a box is wholly one look, and that looks change in order."""

from collections import deque
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any

from .checker import describe_mismatch, find_first_difference, get_transfer
from .files import BENCH_DIRECTORY, NAME, Columns


@dataclass
class Switch:
    """A change to `look`. The first frame with it is from `earliest_frame` to `latest_frame`."""

    look: int
    earliest_frame: int
    latest_frame: float = float("inf")


class FrameChecker:
    """Compares the lines that the harness logs with those of NAME.outputs.txt."""

    def __init__(self, setup: dict[str, Any], inputs: Columns) -> None:
        self.setup, self.inputs = setup, inputs
        header, *self.expected = (BENCH_DIRECTORY / f"{NAME}.outputs.txt").read_text().splitlines()
        self.ports, line_count = header.split(), setup["transfers"][1]
        assert len(self.expected) >= line_count, f"{NAME}.outputs.txt has too few transfers"
        word_counts = (self.count_outputs(look["words"]) for look in setup["looks"])
        self.look_offsets = list(accumulate(word_counts, initial=0))
        self.frame_ends = dict(pairwise([0, *map(self.count_outputs, setup["frame_ends"])]))
        self.look, self.switches = 0, deque[Switch]()
        # The number of the next frame to check, the first word of each such frame, and their lines.
        self.frame_number, self.frame_starts, self.lines = 0, deque([0]), list[str]()

    def count_outputs(self, input_count: int) -> int:
        """Return the number of output words for whole frames of `input_count` input words."""
        raw = self.setup.get("arriraw")
        return input_count // raw["frame_words"] * raw["frame_pixels"] if raw else input_count

    def check_frames(self, frame_starts: list[int], lines: list[str]) -> None:
        """Add the newly logged `frame_starts` and output `lines`, and check each complete frame."""
        self.frame_starts += map(self.count_outputs, frame_starts)
        self.lines += lines
        offset = 0
        while self.frame_starts:
            start = self.frame_starts[0]
            end_offset = offset + self.frame_ends[start] - start
            if end_offset > len(self.lines):
                break
            self.check_frame(self.frame_starts.popleft(), self.lines[offset:end_offset])
            self.frame_number, offset = self.frame_number + 1, end_offset
        del self.lines[:offset]
        assert self.frame_starts or not self.lines, "there are more outputs than inputs"

    def discard_frames(self, frame_number: int) -> None:
        """Check the frame that a reset has cut short. The video restarts as `frame_number`."""
        if self.lines:
            self.check_frame(self.frame_starts[0], self.lines)
        self.frame_number, self.frame_starts, self.lines = frame_number, deque([0]), []

    def get_expected_lines(self, look: int, start: int, count: int) -> list[str]:
        offset = self.look_offsets[look] + start
        return self.expected[offset : min(offset + count, self.look_offsets[look + 1])]

    def check_frame(self, start: int, lines: list[str]) -> None:
        """Assert that `lines`, from the word `start` of the video on, are those of a valid look."""
        while self.switches and self.switches[0].latest_frame <= self.frame_number:
            self.look = self.switches.popleft().look
        looks = [
            self.look,
            *(x.look for x in self.switches if x.earliest_frame <= self.frame_number),
        ]
        for index, look in enumerate(looks):
            if lines == self.get_expected_lines(look, start, len(lines)):
                for _ in range(index):
                    self.look = self.switches.popleft().look
                return
        raise AssertionError(
            f"frame {self.frame_number} {self.describe_frame(looks, start, lines)}"
        )

    def describe_frame(self, valid_looks: list[int], start: int, lines: list[str]) -> str:
        """Say how `lines` differ from each of `valid_looks`."""
        titles = [look["title"] for look in self.setup["looks"]]
        expected = [self.get_expected_lines(k, start, len(lines)) for k in range(len(titles))]
        if lines in expected:
            valid_titles = " or ".join(titles[look] for look in valid_looks)
            return f"shows {titles[expected.index(lines)]} instead of {valid_titles}"
        index, look = max((find_first_difference(lines, expected[k]) or 0, k) for k in valid_looks)
        for other_title, other_lines in zip(titles, expected, strict=True):
            if index and lines[-8:] == other_lines[-8:] != expected[look][-8:]:
                return f"mixes two looks: {titles[look]} up to word {index}, and then {other_title}"
        line_number = self.look_offsets[look] + start + index + 2
        mismatch = self.describe_word(start + index, expected[look][index], lines[index])
        return f"differs from {titles[look]}, at {NAME}.outputs.txt:{line_number}: {mismatch}"

    def describe_word(self, index: int, expected_line: str, actual_line: str) -> str:
        """Describe the first wrong pixel in the word `index`, or else all its ports."""
        if actual_line.strip("0123456789abcdef "):
            return f"expected {expected_line}, found {actual_line}"
        expected, actual = (
            {port: int(text, 16) for port, text in zip(self.ports, line.split(), strict=True)}
            for line in (expected_line, actual_line)
        )
        transfer = get_transfer(self.inputs, index) if self.setup["pixels"]["input"] else {}
        return describe_mismatch(self.setup["pixels"], transfer, expected, actual)
