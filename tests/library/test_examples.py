"""The examples in the README and in the manual's page on the library, run on generated files."""

import re

import pytest
from conftest import ROOT
from known_answers import write_examples


@pytest.mark.parametrize(("page", "fewest"), [("README.md", 1), ("book/manual/library.md", 6)])
def test_the_examples_run_and_print_what_is_shown(page, fewest, tmp_path, monkeypatch, capsys):
    write_examples(tmp_path)
    monkeypatch.chdir(tmp_path)
    text, names = (ROOT / page).read_text(encoding="utf-8"), {}
    examples = re.findall(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", text, re.DOTALL)
    for code, shown in examples:
        exec(code, names)
        printed = capsys.readouterr().out
        if shown:
            (words, numbers), (their_words, their_numbers) = map(split, (printed, shown))
            assert words == their_words and numbers == pytest.approx(their_numbers, rel=0.03)
    assert len(examples) >= fewest


def split(text):
    parts = re.split(r"(\d+(?:\.\d+)?)", " ".join(text.replace(",", "").split()))
    return parts[::2], list(map(float, parts[1::2]))
