import base64
import io
import json

import pandas as pd
import pytest
from bs4 import BeautifulSoup
from PIL import Image

from battnb.study import Study, diagrams, labels, markup, plots


def test_a_slider_holds_each_frame_once_and_its_text_stays_text():
    odd = '"><b>&amp;'
    html = markup.slider({"low": "a.png", odd: "b.png"}, odd, odd, odd, odd)
    figure = BeautifulSoup(html, "html.parser").figure
    assert json.loads(figure["data-frames"]) == [["low", "a.png"], [odd, ""]]
    assert (figure.img["src"], figure["data-control"], figure.p.text) == ("b.png", odd, odd)
    assert figure.b is None


def test_keys_become_words_but_a_users_name_is_kept():
    row = {"experiment": "h1", "subject": "my_mae", "method": "improved", "metric": "mae"}
    shown = [labels.in_words(pd.DataFrame([row]), "soh_narx", of_user) for of_user in (True, False)]
    assert pd.concat(shown).to_numpy().tolist() == [
        ["1 cycle ahead", "my_mae", "our method", "MAE"],
        ["1 cycle ahead", "my mae", "floor and bump", "MAE"],
    ]


@pytest.mark.parametrize(
    ("rerun", "unit", "ending"),
    [
        (
            "0.493",
            "points, as a mean error",
            "0.395 points; the paper's method does better in 3 of 4 cells, but is worse on average.",
        ),
        ("0.301", "points, as a mean error", "0.395 points; the paper's method does better in 3 of 4 cells."),
        ("0.493", "", "0.395; the paper's method does better in 3 of 4 cells."),  # a correlation
        ("by 70%", "points", "0.395 points; the paper's method does better in 3 of 4 cells."),
    ],
)
def test_a_claim_says_when_it_wins_most_cases_and_loses_the_mean(rerun, unit, ending):
    claim = {"claim": "Small errors", "verdict": "reproduced", "paper": "0.690", "rerun": rerun, "note": ""}
    claim |= {"baseline": "drift 0.395", "beats_baseline": "in 3 of 4"}
    text = BeautifulSoup(markup.judged(claim, unit, "cells"), "html.parser").text
    assert f"The paper: 0.690 {unit}".strip() in text and text.endswith(ending)


def test_a_narrow_drawing_keeps_the_scale_of_the_other_figures():
    uri = plots.data_uri(diagrams.circuit("C", "R", []))
    width = Image.open(io.BytesIO(base64.b64decode(uri.partition(",")[2]))).width
    assert width == pytest.approx(plots.WIDTH_IN * plots.DPI, abs=1)


def test_a_label_serves_any_number_and_may_differ_on_a_users_files():
    assert Study("soh_cnn_lstm").label("last50") == "last 50 cycles"
    row = pd.DataFrame([{"experiment": "last17", "subject": "a", "method": "improved", "metric": "mae"}])
    book, own = (labels.in_words(row, "soh_cnn_lstm", of_user).iloc[0] for of_user in (False, True))
    assert (own["experiment"], own["method"], book["method"]) == (
        "last 17 cycles",
        "our method",
        "the sequel's method",
    )


def test_rows_stand_together_under_their_outer_label():
    keys = [("rmse", "early"), ("coverage", "early"), ("rmse", "late"), ("coverage", "late")]
    found = pd.DataFrame(keys, columns=["metric", "experiment"])
    found = found.assign(subject="a", value=[1.0, 2.0, 3.0, 4.0], spread=0.0, unit="%", data="measured")
    shown = markup.pivot(found, ["metric", "experiment"], "subject", mean=False, digits=2)
    assert list(shown["a"].items()) == [
        (("rmse", "early"), "1.0"),
        (("rmse", "late"), "3.0"),
        (("coverage", "early"), "2.0"),
        (("coverage", "late"), "4.0"),
    ]
