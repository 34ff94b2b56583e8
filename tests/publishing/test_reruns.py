"""What a build skips, and `battnb verify`."""

import json

import pandas as pd
import pytest

from battnb import datasets
from battnb.cli import main
from battnb.publishing import edition, site
from battnb.publishing.verification import differences
from battnb.running import chapters
from battnb.running.fingerprints import fingerprint
from battnb.study import results


def with_header(source, entry):
    source.write_text(f"# ---\n# jupyter:\n#   battnb:\n#     {entry}\n# ---\n\n" + source.read_text())


def test_the_fingerprint_follows_code_parameters_and_data(project):
    notebooks = project / "notebooks"
    with_header(notebooks / "toy.py", "data: [nasa]")
    (notebooks / "toy.py").write_text((notebooks / "toy.py").read_text() + 'battnb.methods("near")\n')
    method = '# %% tags=["method"]\n'
    (notebooks / "near.py").write_text(method + "from battnb.library import far\n\nVALUE = far.VALUE\n")
    seen = [fingerprint(chapters.find("toy"), {"quick": True})]
    for path in (notebooks / "far.py", project / "data" / "facts.csv", datasets.folder("nasa") / "log"):
        path.parent.mkdir(parents=True, exist_ok=True)
        for text in ("1", "2"):
            path.write_text(f"{method}VALUE = {text}\n")
            seen.append(fingerprint(chapters.find("toy"), {"quick": True}))
    seen.append(fingerprint(chapters.find("toy"), {"quick": False}))
    assert len(set(seen)) == len(seen)
    (notebooks / "unrelated.py").write_text("1")
    assert fingerprint(chapters.find("toy"), {"quick": False}) == seen[-1]


def test_a_build_reruns_only_what_changed_and_never_a_benchmark(project, monkeypatch, capsys):
    monkeypatch.setattr(site, "render", lambda folder, reruns: (folder / ".buildinfo").touch())
    (project / "notebooks" / "clock.py").write_text("# %%\nraise ValueError\n")
    with_header(project / "notebooks" / "clock.py", "timed: true")
    record = project / "_build" / "html" / "reruns" / "toy" / "run.json"

    def skipped():
        assert main(["build", "--quick"]) == 0
        return "toy: unchanged" in capsys.readouterr().err

    assert not skipped()
    first = record.read_text()
    assert skipped() and record.read_text() == first
    record.write_text(json.dumps({k: v for k, v in json.loads(first).items() if k != "fingerprint"}))
    assert not skipped()
    assert main(["verify", "clock"]) == 0


def test_verify_passes_and_can_fail(project, capsys):
    source = project / "notebooks" / "toy.py"
    assert main(["verify"]) == 2
    assert main(["publish"]) == 0
    source.write_text(source.read_text().replace("2 * value", "2.1 * value"))
    assert main(["verify", "toy"]) == 1
    assert "toy: e/cell/m/mae is 1.55, published 1.5" in capsys.readouterr().out
    with_header(source, 'trained: ["e/*"]')
    assert main(["verify"]) == 0


def test_verify_compares_the_verdicts(project, capsys):
    source = project / "notebooks" / "toy.py"
    assert main(["publish"]) == 0
    source.write_text(source.read_text().replace('"not testable"', '"reproduced"'))
    assert main(["verify"]) == 1
    assert (
        "the claim 'It works' has the verdict reproduced, published not testable" in capsys.readouterr().out
    )


def table(value, spread=0.0, unit="V", method="m"):
    row = ["e", "cell", method, "mae", unit, value, spread, 3, "measured"]
    return pd.DataFrame([row], columns=results.RESULT_COLUMNS)


@pytest.mark.parametrize(
    "published, trained, inside, outside",
    [
        ({"value": 100}, ["e/other"], 100.00009, 100.00011),
        ({"value": 0}, [], 1e-10, 1e-8),
        ({"value": -100}, ["*/m"], -91, -89),
        ({"value": 100, "spread": 40}, ["*/m"], 119, 121),
        ({"value": 100, "spread": 400}, ["*/m"], 51, 49),
        ({"value": 3, "unit": "cycles"}, ["*/m"], 4, 4.1),
    ],
)
def test_the_tolerances(published, trained, inside, outside):
    assert differences(table(**published), table(**published | {"value": inside}), trained) == []
    assert len(differences(table(**published), table(**published | {"value": outside}), trained)) == 1


@pytest.mark.parametrize("chapter", chapters.all_chapters(), ids=lambda chapter: chapter.name)
def test_no_published_row_would_pass_if_it_became_zero(chapter):
    published = results.read(edition.results_path(chapter.name, ".csv")).query("abs(value) > 1e-9")
    kinds = (chapter.header.get(kind, []) for kind in ("trained", "iterative"))
    assert len(differences(published, published.assign(value=0.0), *kinds)) == len(published)


def test_keys_units_and_spreads_are_compared():
    assert differences(table(1), table(1, method="n")) == [
        "e/cell/m/mae is missing from the rerun",
        "e/cell/n/mae is not in the published edition",
    ]
    assert differences(table(1), table(1, unit="mV")) == ["e/cell/m/mae has unit mV, published V"]
    assert differences(table(1), table(1, spread=0.1)) == ["e/cell/m/mae has spread 0.1, published 0"]


def test_an_iterative_fit_has_a_tolerance_of_its_own():
    def differs(value, patterns, metric="mae"):
        old, new = (table(each).assign(metric=metric) for each in (90, value))
        return bool(differences(old, new, iterative=patterns))

    assert not differs(90.08, ["e/m"]) and not differs(90.08, ["e/*/mae"])
    assert differs(90.1, ["e/m"]) and differs(90.08, ["e/m/rmse"])
    assert not differs(90.7, ["e/m"], "coverage90") and differs(91.1, ["e/m"], "coverage90")


def test_what_a_machine_leaves_out_is_not_compared_or_published(project, capsys):
    source = project / "notebooks" / "toy.py"
    whole = source.read_text()
    source.write_text(whole.replace("study.quote(", 'study.note("e", "s", "m", "gap", "%", 1)\nstudy.quote('))
    assert main(["publish"]) == 0
    source.write_text(whole.replace("study.quote(", 'study.leave_out("e/m/gap", "No solver.")\nstudy.quote('))
    assert main(["verify"]) == 0
    assert "left them out: e/m/gap\ntoy: all 2 rows agree" in capsys.readouterr().out
    assert main(["publish"]) == 2
    assert "cannot be published in part: No solver." in capsys.readouterr().err
