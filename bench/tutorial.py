"""Runs the commands of docs/tutorial.md, and regenerates its images from their output."""

import base64
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image  # comes with matplotlib

ROOT = Path(__file__).resolve().parent.parent
PAGE, IMAGE_DIRECTORY = ROOT / "docs/tutorial.md", ROOT / "docs/tutorial"
WORK_DIRECTORY = "out/tutorial"  # The page's commands run here.


def read_code_blocks(language: str) -> list[str]:
    """Return the page's code blocks in `language`: `sh` for commands, or `text` for their
    output.
    """
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```$", PAGE.read_text())


def run_commands(checkout: Path, block_count: int | None = None) -> str:
    """Run the first `block_count` command blocks, or all, in one shell in the directory `checkout`.

    Return their standard output. Raise `CalledProcessError` at the first command that fails.
    """
    (checkout / "examples").symlink_to(ROOT / "examples")
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    shell = ["bash", "-e", "-o", "pipefail", "-c", "".join(read_code_blocks("sh")[:block_count])]
    return subprocess.check_output(shell, cwd=checkout, env=os.environ | {"PATH": path}, text=True)


def save_images(work_directory: Path, directory: Path) -> None:
    """Save the page's images in `directory`, from the commands' output in `work_directory`."""
    directory.mkdir(exist_ok=True)
    for name in "frame.png", "graded.png":
        Image.open(work_directory / name).convert("RGB").save(directory / name, optimize=True)
    report = (work_directory / "report/report.html").read_text("utf-8")
    ((kind, data),) = re.findall(r'"data:image/(png|svg)[^,]*;base64,([^"]+)" alt="Histog', report)
    (directory / f"histogram.{kind}").write_bytes(base64.b64decode(data))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary_directory:
        print(run_commands(Path(temporary_directory)), end="")
        save_images(Path(temporary_directory) / WORK_DIRECTORY, IMAGE_DIRECTORY)
