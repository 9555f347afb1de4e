"""Prints the clock rate and area of the video wrappers around the identity look, on the ECP5."""

import lutloom
from lutloom.gen.emit.files import build_manifest
from lutloom.gen.video.adapter import Video

SIGNAL = "ycbcr709-422"


def main() -> None:
    print("| Pixels a clock | MHz | LUTs | Block RAMs | Multipliers | Latency |")
    print("|--:|--:|--:|--:|--:|--:|")
    video = Video(in_signal=SIGNAL, out_signal=SIGNAL, interface="axi")
    for lanes in 1, 2, 4:
        design = lutloom.compile(
            lutloom.load("builtin:identity"), pixels_per_clock=lanes, video=video
        )
        result = lutloom.synthesise(design, seeds=1)
        assert (result.brams, result.multipliers) == (
            design.resources.brams,
            design.resources.multipliers,
        )
        cells = (
            lanes,
            f"{result.fmax_mhz:.0f}",
            f"{result.luts:,}",
            result.brams,
            result.multipliers,
        )
        print(
            f"| {' | '.join(map(str, cells))} | {build_manifest(design)['latency']} |", flush=True
        )


if __name__ == "__main__":
    main()
