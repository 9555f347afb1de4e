"""Tests OpenColorIO's own sample files, in the formats that it parses for lutloom."""

import re

import numpy as np
import pytest

from lutloom.base.errors import InputError
from lutloom.gen.formats.readers import load
from lutloom.gen.formats.readers.ocio.file_formats import FORMAT_NAMES
from lutloom.gen.formats.writer import save
from lutloom.gen.ir.nodes import InverseLUT3D
from support import opencolor

pytestmark = pytest.mark.filterwarnings("ignore::lutloom.LutloomWarning")

PIXELS = opencolor.generate_pixels(5000)
UNSUPPORTED_MESSAGE = re.compile(r"needs the operators? \w|operator Reference names the alias")


@pytest.mark.slow
def test_each_sample_agrees_or_is_rejected_by_operator_or_by_format(samples, tmp_path):
    match_count = 0
    for path in sorted(path for path in (samples / "ocio").iterdir() if path.stem != "LICENSE"):
        try:
            expected = opencolor.apply_file(path, PIXELS)
        except (opencolor.OcioError, opencolor.ocio.ExceptionMissingFile):
            with pytest.raises(
                InputError, match=f"as {FORMAT_NAMES[path.suffix]}: .{{20}}|CTF operator"
            ):
                load(path)
            continue
        try:
            look = load(path)
        except InputError as error:
            assert UNSUPPORTED_MESSAGE.search(str(error)), error
            continue
        if any(isinstance(node, InverseLUT3D) for node in look.nodes):
            # Where a table folds, OpenColorIO may take another inverse; and CLF loses something.
            assert opencolor.measure_relative_error(look(PIXELS), expected, 98) < 1e-4, path
            continue
        assert opencolor.measure_relative_error(look(PIXELS), expected) < 1e-4, path
        save(look, tmp_path / "out.clf")
        np.testing.assert_allclose(load(tmp_path / "out.clf")(PIXELS), look(PIXELS), 1e-3, 1e-3)
        match_count += 1
    assert match_count >= 46
