"""Checks that the manual's tutorial runs, and that its links and paths exist."""

import json
import re

import numpy as np
import pytest
from PIL import Image

from support.scripts import ROOT, import_bench_script

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.slow
@pytest.mark.xdist_group("bitstream")  # it shares its route with cli/test_board.py
def test_the_tutorial_matches_its_printed_output_and_images(tmp_path):
    tutorial = import_bench_script("tutorial")
    printed, work_directory = tutorial.run_commands(tmp_path), tmp_path / tutorial.WORK_DIRECTORY
    for line in "".join(tutorial.read_code_blocks("text")).splitlines():
        assert re.search(f"(?m)^{'.*'.join(map(re.escape, line.split('...')))}$", printed), line
    for file in re.findall(r"`((?:core|report|board)/[\w.]+)`", tutorial.PAGE.read_text()):
        assert (work_directory / file).stat().st_size
    assert json.loads((work_directory / "board/synth.json").read_text())["passed"]

    image_directory = tmp_path / "images"
    tutorial.save_images(work_directory, image_directory)
    assert {f.name for f in image_directory.iterdir()} == {
        f.name for f in tutorial.IMAGE_DIRECTORY.iterdir()
    }
    for name in "frame.png", "graded.png":
        new, published = (
            np.array(Image.open(f / name), int) for f in (image_directory, tutorial.IMAGE_DIRECTORY)
        )
        assert np.abs(new - published).max() <= 1  # other widths may round the other way


def find_anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text())
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_source_paths_exist(page):
    text = page.read_text()
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / file if file else page
        assert target.exists() and (not anchor or anchor in find_anchors(target)), (file, anchor)
    paths = re.findall(r"`((?:api|base|boards|cli|gen|hw|live|sim|tests)/[\w/.]*)`", text)
    assert [path for path in paths if not (ROOT / path).exists()] == []
