"""The README's table is the published results."""

from functools import cache

import pytest
from conftest import ROOT

from battnb.study import labels, markup, results


@cache
def published(chapter):
    return results.read(ROOT / "book" / "results" / f"{chapter}.csv")


def means(chapter, experiment, metric, subject=None):
    rows = published(chapter).query("experiment == @experiment and metric == @metric")
    return (rows[rows["subject"] == subject] if subject else rows).groupby("method")["value"].mean()


def cells(chapter, experiment, method):
    rows = published(chapter).query("experiment == @experiment and method == @method and metric == 'cells'")
    return round(rows["value"].sum())


def gaps_from_the_bench():
    rows = published("supercap_rls_ukf").query("experiment == 'measured' and metric == 'capacitance'")
    found = rows.pivot(index="subject", columns="method", values="value")
    return 100 * found.div(found["two_point"], axis=0).sub(1).abs().mean()


def rows():
    """The chapter, its errors by method, the number of cells, the paper's method, and the baselines."""
    life, health, pinn = "life_forecast", "health_estimate", "discharge_time_pinn"
    simple = ["constant", "clock", "energy", "previous_cycle"]
    yield (
        "Health in ten cycles",
        "points",
        life,
        means(life, "h10_sample", "mae"),
        cells(life, "h10_sample", "narx"),
        "narx",
        ["persistence", "drift"],
    )
    yield (
        "End of life, asked at 95% health",
        "% of the life",
        life,
        means(life, "ask95", "mape"),
        cells(life, "ask95", "improved"),
        "",
        ["line", "parabola", "median_life", "ratio", "ridge"],
    )
    yield (
        "Life under a new condition",
        "% of the life",
        "ageing_stress",
        means("ageing_stress", "unseen_condition", "mape", "isu_ilcc"),
        251,
        "",
        ["median", "power_law", "extra_trees"],
    )
    yield (
        "Health from 200 mV of a charge",
        "points",
        health,
        means(health, "low_window", "rmse", "tongji_third"),
        cells(health, "low_window", "cnn_lstm"),
        "cnn_lstm",
        ["line", "kernel"],
    )
    yield (
        "Voltage on nine drives",
        "mV",
        "circuit_fit",
        means("circuit_fit", "drives", "rmse", "panasonic"),
        1,
        "",
        ["ocv_only", "no_pairs"],
    )
    yield (
        "State of charge on those drives",
        "points",
        "fuel_gauge",
        means("fuel_gauge", "soc", "rmse", "panasonic"),
        1,
        "",
        ["counting", "look_up"],
    )
    yield "Time left on those drives", "minutes", pinn, means(pinn, "panasonic", "mae"), 1, "hybrid", simple
    yield "Time left at a steady load", "minutes", pinn, means(pinn, "nasa", "mae"), 4, "hybrid", simple
    yield (
        "A supercapacitor's capacitance",
        "% from a bench's",
        "supercap_rls_ukf",
        gaps_from_the_bench(),
        3,
        "ukf",
        ["datasheet"],
    )


def line(question, unit, chapter, errors, count, paper, baselines):
    def named(method):
        return f"{markup.number(errors[method], 2)} ({labels.of(chapter).get(method, method)})"

    best = errors.reindex(baselines).idxmin()
    ours = markup.number(errors["improved"], 2)
    return f"| {question} | {unit} | {count} | {named(paper) if paper else '–'} | {named(best)} | {ours} |"


@pytest.mark.parametrize("row", list(rows()), ids=lambda row: row[0])
def test_a_row_matches_its_results(row):
    assert line(*row) in (ROOT / "README.md").read_text(encoding="utf-8").splitlines()
