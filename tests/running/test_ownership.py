"""A run never replaces a file that no run wrote, nor another chapter's model."""

import pytest
from conftest import TOY, contents

import battnb
from battnb.cli import main
from battnb.publishing import site
from battnb.study import models

SAVING = TOY.replace("study.quote(", 'if offset > 0:\n    study.save_model({"slope": offset})\nstudy.quote(')


@pytest.mark.parametrize("record", ['{"job": 7}', '{"format": 1, "chapter": "toy"}', "[]", "not JSON"])
def test_somebody_elses_run_json_does_not_make_a_folder_ours(project, capsys, record):
    (folder := project / "theirs").mkdir()
    (folder / "run.json").write_text(record)
    (folder / "results.csv").write_text("mine")
    before = contents(folder)
    assert main(["run", "toy", "--out", "theirs"]) == 2
    assert "battnb did not write" in capsys.readouterr().err and contents(folder) == before


def test_only_a_chapters_own_model_is_replaced(project):
    for name in ("toy", "twin"):
        (project / "notebooks" / f"{name}.py").write_text(SAVING.replace('"toy"', f'"{name}"'))
    folder = battnb.run("toy", out="fleet").folder
    with pytest.raises(battnb.InputError, match="(?s)is a model from toy.*kept in .*fleet-2"):
        battnb.run("twin", out="fleet")
    assert models.read(folder, "toy") == models.read(project / "fleet-2", "twin") == {"slope": 1}
    battnb.run("twin", out="fleet", parameters={"offset": -1})  # saves none
    assert models.read(folder / "model.json", "toy") == {"slope": 1}
    assert models.read(battnb.run("toy", out="fleet", parameters={"offset": 2}).folder, "toy") == {"slope": 2}


def test_a_users_file_with_the_name_of_a_new_output_stays(project):
    (project / "notebooks" / "toy.py").write_text(SAVING)
    folder = battnb.run("toy", parameters={"offset": -1}).folder
    models.write({"slope": 9}, "toy", "user", folder / "model.json")
    before = contents(folder)
    with pytest.raises(battnb.InputError, match="model.json was not written by a run"):
        battnb.run("toy")
    assert contents(folder) == before


def test_a_build_refuses_another_site_and_keeps_what_was_added_to_its_own(project, monkeypatch):
    pages = ["index.html", "book/old.html"]

    def render(folder, reruns):
        for name in (".buildinfo", *pages):
            (folder / name).parent.mkdir(exist_ok=True)
            (folder / name).write_text("ours")

    monkeypatch.setattr(site, "render", render)
    (theirs := project / "theirs").mkdir()
    (theirs / ".buildinfo").write_text("theirs")
    with pytest.raises(battnb.InputError, match="battnb did not write"):
        site.build(theirs, rerun=False)

    out = site.build(project / "site", rerun=False).parent
    (out / "book" / "mine.html").write_text("mine")
    pages.pop()
    site.build(out, rerun=False)
    assert contents(out / "book") == {"mine.html": b"mine"}
    pages.append("book/mine.html")
    with pytest.raises(battnb.InputError, match="mine.html was not written by a build"):
        site.build(out, rerun=False)
    assert contents(out / "book") == {"mine.html": b"mine"}
