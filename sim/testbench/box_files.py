"""Generates the files that a box's exported bench adds to those of the box."""

import json

from ...gen.box.build import BoxDesign
from ...gen.box.contents import list_uploads
from ...gen.box.control import ControlConfig
from ...gen.box.load_file import LoadFile, encode_load_file
from ...gen.compiler.vectors import BenchVectors
from .box_raw_vectors import RawBoxVideo
from .box_vectors import MAX_LOOK_COUNT, BenchLook, BoxVideo

BOX_README = """
## The box's tests

Short frames repeat while the bench loads looks. Each frame must be wholly one look, and the look
may change only between a commit and the status that reports its switch. `{name}.outputs.txt` has
the expected words of each look in turn.

- `full_rate` checks the latency, and that no input is stalled while the sink is ready.
- `looks` loads the random test patterns from `{name}.look1.bin` on, and then `{name}.look0.bin`,
  which is the power-up look. Long frames read the tables of each.
- `switches` alternates two looks under every kind of pause and, with a control clock, at several
  ratios of the clocks.
- `resets` abandons loads, and resets the box around a switch.

For ARRIRAW, each test first loads the bench's frame size, gains and Bayer order, which
`{name}.look0.bin` also has. `full_rate` then checks the cycles that a frame takes.

With a 33-point cube, `looks` simulates about ten million cycles, so run it on Verilator. Icarus is
over 20 times slower.

A UART is too slow to simulate whole tables. Every other request and every reply uses its pins, but
after a load's first write the bench puts bytes directly into the receiver's output register.
`FULL_UART=1 pytest` sends everything through the pins.
"""


def list_load_files(name: str) -> list[str]:
    """Return the names of the load files that the bench of the box `name` may have."""
    return [f"{name}.look{index}.bin" for index in range(MAX_LOOK_COUNT)]


def generate_box_bench(
    design: BoxDesign, control: ControlConfig, name: str, seed: int
) -> tuple[BenchVectors, dict[str, bytes]]:
    """Return the vectors of the bench for `design`, and the content of each load file."""
    manifest = design.build_manifest(control, name)
    video_type = RawBoxVideo if design.shape.raw else BoxVideo
    video = video_type(design, manifest["box"]["frame_bit"], seed)
    looks, bypass = video.generate_looks(), video.get_bypass_look()
    file_names = list_load_files(name)[: len(looks)]
    load_files = {
        file_name: _encode_look(design, look)
        for file_name, look in zip(file_names, looks, strict=True)
    }
    states = [*looks, bypass] if bypass else looks
    setup = video.build_setup(manifest) | {
        "latency": manifest["latency"],
        "control": control.kind,
        "async_control": control.async_control,
        "cycles_per_bit": control.clock_mhz * 1e6 / control.baud,
        "looks": [
            {"title": look.title, "file": file, "words": video.count_input_words(look.word_count)}
            for look, file in zip(states, [*file_names, None], strict=False)
        ],
    }
    return BenchVectors(video.pack_inputs(), video.compute_outputs(states), setup), load_files


def _encode_look(design: BoxDesign, look: BenchLook) -> bytes:
    """Return the load file of `look`. A test pattern approximates nothing, so it has no error."""
    is_power_up = look.plan is design.contents.plan
    load_file = LoadFile(
        description=json.loads(design.contents.description),
        uploads=tuple(list_uploads(look.plan, look.settings)),
        title=look.title,
        max_error=design.fit.error if is_power_up else 0.0,
        sampled=is_power_up and design.fit.sampled,
    )
    return encode_load_file(load_file)
