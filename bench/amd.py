"""Compares the predicted block RAM and DSP counts on an AMD 7-series device with Yosys's mapping.

It exits with 1 if either differs by more than 15%. Yosys takes minutes for each look.
"""

import argparse
import sys

import look_selection

import lutloom

TOLERANCE = 0.15
COLUMNS = ("Look", "Block RAMs predicted", "Mapped", "DSPs predicted", "Mapped", "LUTs", "FFs")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    look_selection.add_arguments(parser)
    parser.add_argument("--device", default="xc7a100t")
    options, status = parser.parse_intermixed_args(), 0
    print(f"| {' | '.join(COLUMNS)} |\n|{'---|' * len(COLUMNS)}", flush=True)
    for name, files in look_selection.select_looks(options).items():
        design = lutloom.compile(lutloom.load(*files), device=options.device)
        predicted, mapped = design.resources, lutloom.synthesise(design)
        pairs = (predicted.brams, mapped.brams), (predicted.multipliers, mapped.multipliers)
        figures = [*pairs[0], *pairs[1], mapped.luts, mapped.ffs]
        print(f"| {name} | {' | '.join(f'{figure:,}' for figure in figures)} |", flush=True)
        status |= any(
            abs(mapped_count - predicted_count) > TOLERANCE * predicted_count
            for predicted_count, mapped_count in pairs
        )
    return status


if __name__ == "__main__":
    sys.exit(main())
