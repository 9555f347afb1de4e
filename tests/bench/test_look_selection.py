"""Tests how the benchmarks select their looks."""

import argparse

import pytest

import lutloom
from support.scripts import import_bench_script

look_selection = import_bench_script("look_selection")


@pytest.fixture
def select_looks(monkeypatch):
    monkeypatch.delenv("LUTLOOM_CORPUS", raising=False)

    def parse_and_select(*arguments):
        parser = argparse.ArgumentParser()
        look_selection.add_arguments(parser)
        return look_selection.select_looks(parser.parse_args(map(str, arguments)))

    return parse_and_select


def test_without_a_corpus_the_looks_that_need_none_remain(select_looks, capsys):
    looks = select_looks()
    assert "cube33" not in looks and "cube33" in capsys.readouterr().err
    assert lutloom.load(*looks["demo"]).title == "Demo look"


@pytest.mark.parametrize("arguments", [["demo", "cube33"], ["--acceptance"]])
def test_a_requested_look_is_never_skipped(select_looks, arguments):
    with pytest.raises(SystemExit, match=r"cube33.*LUTLOOM_CORPUS is not set"):
        select_looks(*arguments)


def test_the_acceptance_looks_are_eight_chains_of_public_files(select_looks, tmp_path):
    looks = select_looks("--acceptance", "--corpus", tmp_path)
    public = {str(tmp_path / file) for file in import_bench_script("corpus").read_checksums()}
    assert len(looks) == 8 and all(public.issuperset(files) for files in looks.values())


def test_only_paths_are_resolved_against_the_corpus(select_looks, tmp_path):
    view = "ocio://studio#A -> B"
    (tmp_path / "mine.toml").write_text(f'[a]\nfiles = ["{view}", "x.ccc#1//2", "builtin:demo"]')
    assert select_looks(
        "--looks", tmp_path / "mine.toml", "--corpus", tmp_path, "a", "b.cc+c.cube"
    ) == {
        "a": [view, f"{tmp_path}/x.ccc#1//2", "builtin:demo"],
        "b.cc+c.cube": ["b.cc", "c.cube"],
    }


@pytest.mark.parametrize(
    ("text", "expected_message"), [("[a", "line 1|end of"), ("[a]", "a list of files")]
)
def test_an_invalid_list_is_named_in_the_error(select_looks, tmp_path, text, expected_message):
    (tmp_path / "mine.toml").write_text(text)
    with pytest.raises(SystemExit, match=rf"mine\.toml: .*({expected_message})"):
        select_looks("--looks", tmp_path / "mine.toml")
