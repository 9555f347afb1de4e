"""Simulates half-float cores on an image, to compare their error with the ACES Finishing tier.

python bench/halves.py IMAGE.exr FILE...
"""

import sys

import lutloom


def main(image: str, *files: str) -> None:
    print("| Look | Worst relative error | Block RAMs | Multipliers |\n|---|--:|--:|--:|")
    for file in files:
        try:
            design = lutloom.compile(lutloom.load(file), in_format="half", out_format="half")
        except lutloom.LutloomError as error:
            print(f"| {file} | rejected: {str(error).splitlines()[0]} | | |", flush=True)
            continue
        max_error, resources = lutloom.simulate(design, images=[image]).max_error, design.resources
        print(
            f"| {file} | {max_error:.5f} | {resources.brams} | {resources.multipliers} |",
            flush=True,
        )


if __name__ == "__main__":
    main(*sys.argv[1:] or sys.exit(__doc__))
