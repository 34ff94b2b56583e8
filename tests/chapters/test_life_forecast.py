from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from known_fleets import capacities
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel

import battnb
from battnb.study import models

life = battnb.methods("life_forecast")


def cell(cycles, **options):
    table = capacities(cycles, **options)
    return life.history(str(cycles), *table.to_numpy(float).T, options.get("every", 1) == 1)


def fleet(count, seed, **options):
    rng = np.random.default_rng(seed)
    lives, knees = rng.uniform(400, 1200, count), rng.uniform(3, 5, count)
    return lives, [cell(each, knee=knee, **options) for each, knee in zip(lives, knees, strict=True)]


def asked(model, cells, moment=0.95):
    return np.hstack([model.forecast(each.when_under(moment), 0.8) for each in cells])


@pytest.fixture(scope="module")
def model():
    return life._from_sisters(fleet(30, 0)[1])


@pytest.fixture(scope="module")
def general():
    return life._restored(models.read(models.shipped_path("life_forecast"), "life_forecast"))


def test_a_life_is_interpolated_and_a_dip_does_not_end_it():
    cycle = np.array([0.0, 100, 200, 300, 400])
    dipped = life.history("", cycle, np.array([2, 1.5, 1.8, 1.7, 1.5]), every_cycle=False)
    assert dipped.reaches(0.8) == pytest.approx(350)
    assert np.isnan(dipped.reaches(0.7))
    assert dipped.when_under(0.95) is None  # it had only two capacities then


def test_health_is_the_median_of_five_over_that_of_the_first_five():
    capacity_Ah = np.array([2.0, 9, 1.9, 2.1, 2.0, 1.8, 0.1, 1.7, 1.6])
    made = life.history("", np.arange(1.0, 10), capacity_Ah, every_cycle=True)
    assert (made.new_Ah, made.health[-1], made.cycle[-1]) == (2, 1.7 / 2, 7)


def test_sisters_teach_the_knee_and_the_intervals_hold(model):
    lives, cells = fleet(150, 1)
    bands = asked(model, cells)
    line = [life._straight_line(each.when_under(0.95), 0.8) for each in cells]
    assert battnb.score("mape", lives, bands[0]) < 5 < 30 < battnb.score("mape", lives, line)
    # These cells have no luck of their own, so the interval holds nearly all; it must still be narrow.
    assert battnb.score("coverage90", lives, *bands) > 88 and np.mean((bands[2] - bands[1]) / lives) < 0.2


def test_the_gaussian_process_is_that_of_scikit_learn():
    rng = np.random.default_rng(0)
    z, y = rng.normal(size=(21, 5)), rng.normal(size=20)
    kernel = ConstantKernel(1000) + 5 * RBF(1.5) + WhiteKernel(1)
    theirs = GaussianProcessRegressor(kernel, optimizer=None).fit(z[:-1], y - y.mean())
    mean, spread = theirs.predict(z[-1:], return_std=True)
    noise = np.sqrt(((y - y.mean()) @ theirs.alpha_ + 2 * 0.12**2) / 21)
    assert life._gaussian_process(z, y) == pytest.approx((y.mean() + mean[0], noise * spread[0]))


def test_a_cell_that_has_shown_nothing_gets_its_sisters_usual_life():
    def hidden(cycles):
        cycle = np.arange(0.0, 1.1 * cycles, 5)
        return life.History("", "", cycle, 1 - 0.2 * (2 * cycle / cycles - 1).clip(min=0), 1)

    sisters = life._from_sisters([hidden(each) for each in (900, 1000, 1100)])
    for points in (5, 60):
        assert sisters.forecast(hidden(1000).first(points), 0.8)[0] == pytest.approx(1000, rel=0.02)


@pytest.mark.parametrize("moment", [0.99, 0.98, 0.95, 0.9, 0.85])
def test_two_sisters_are_never_worse_than_their_median(moment):
    (their_lives, sisters), (lives, cells) = fleet(2, 3), fleet(40, 4)
    error = battnb.score("mape", lives, asked(life._from_sisters(sisters), cells, moment)[0])
    assert error < battnb.score("mape", lives, np.full(40, np.median(their_lives)))


def test_guessed_endings_widen_the_interval():
    cells, past = [cell(each) for each in (700, 750, 800)], cell(760).when_under(0.95)
    whole, stopped = (
        life._from_sisters(each).forecast(past, 0.8)[:, 0]
        for each in (cells, [each.when_under(0.84) for each in cells])
    )
    assert stopped[0] == pytest.approx(760, rel=0.05) and np.ptp(stopped) > 1.05 * np.ptp(whole)


def test_a_line_and_a_power_law_are_extended_as_they_began():
    cycle = np.arange(201.0)
    line, bent = (life.History("", "", cycle, 1 - 0.1 * (cycle / 200) ** p, 1) for p in (1, 2))
    assert life._straight_line(line, 0.8) == pytest.approx(400)
    assert life._General(1, 0).forecast(line, 0.8)[0] == pytest.approx(400)
    assert life._General(1, 0).forecast(bent, 0.8)[0] == pytest.approx(200 * 2**0.5, rel=0.03)


def test_a_cell_that_outlives_its_sisters_goes_by_its_own_rate():
    sisters, past = life._from_sisters([cell(each) for each in (900, 1000, 1100)]), cell(20_000, last=2000)
    assert sisters.forecast(past, 0.8)[0] > 10_000 and life._unlike(sisters, past) == "age"


def test_a_plateau_does_not_make_the_general_forecast_leap(general):
    cycle = np.arange(401.0)
    paused = life.History("", "", cycle, np.interp(cycle, [0, 250, 300, 400], [1, 0.94, 0.9, 0.9]), 1)
    # After the pause, it is forecast at no less than half its average rate.
    assert general.forecast(paused, 0.8)[0] < 400 + 0.1 / (0.5 * 0.1 / 400)


def test_dropping_the_stopped_tests_is_biased_and_finishing_them_is_not():
    # Until its knee, a cell's curve hides its life: all begin alike.
    def hidden(cycles):
        cycle = np.arange(0, 2000.0, 20)
        health = 1 - 0.06 * (cycle / 200) ** 0.5 / 2 - 0.25 * np.maximum(cycle / cycles - 0.6, 0) ** 2 / 0.16
        return life.History(str(cycles), str(cycles), cycle[health > 0.6], health[health > 0.6], 1)

    cells = [hidden(each) for each in np.linspace(900, 1700, 25)]
    stopped = [each.first(57) for each in cells]
    finished = [each for each in stopped if each.health[-1] < 0.8]
    assert 5 < len(finished) < 15
    lives = np.array([each.reaches(0.8) for each in cells])
    dropped, kept = (
        np.mean(np.log(asked(life._from_sisters(each), cells, 0.96)[0] / lives))
        for each in (finished, stopped)
    )
    assert dropped < -0.1 and abs(kept) < abs(dropped) / 2


@pytest.mark.parametrize("every", [1, 40])
def test_no_forecast_changes_when_later_cycles_do(model, general, every):
    def forecasts(table):
        past = life.history("", *table.to_numpy(float).T, every == 1).when_under(0.95)
        return np.hstack([life._guarded(each, general, past, 0.8).ravel() for each in (model, general)]), past

    table = capacities(800, every=every)
    before, past = forecasts(table)
    known = past.cycle[-1] + 2 * (every == 1)  # a median of five is placed two cycles back
    table.loc[table["cycle"] > known, "capacity_Ah"] = 0.5
    assert np.array_equal(forecasts(table)[0], before)
    table.loc[table["cycle"].between(known - 45, known), "capacity_Ah"] -= 0.002
    assert not np.array_equal(forecasts(table)[0], before)


def test_size_changes_no_life_and_a_slower_clock_stretches_it(model, general):
    cells = fleet(30, 0)[1]
    past = cell(700).when_under(0.95)
    large = life._from_sisters([replace(each, new_Ah=50 * each.new_Ah) for each in cells])
    assert large.forecast(replace(past, new_Ah=50 * past.new_Ah), 0.8) == pytest.approx(
        model.forecast(past, 0.8)
    )
    other = replace(past, new_Ah=1e-3, cycle=10 * past.cycle)
    assert general.forecast(other, 0.8) == pytest.approx(10 * general.forecast(past, 0.8))


def test_a_stranger_is_named_and_gets_the_wider_interval(model, general):
    sister, cycle = cell(700).when_under(0.95), np.arange(1.0, 400)
    slowing = life.history("", cycle, 2 - 0.02 * cycle**0.3, every_cycle=True)
    assert life._unlike(model, sister) == ""
    assert np.array_equal(life._guarded(model, general, sister, 0.8), model.forecast(sister, 0.8))
    for stranger, apart in [(slowing, "fade"), (replace(sister, new_Ah=3), "capacity")]:
        assert life._unlike(model, stranger) == apart
        (_, lower, upper), wide = (
            life._guarded(model, general, stranger, 0.8),
            general.forecast(stranger, 0.8),
        )
        assert lower <= wide[1] and wide[2] <= upper


def test_a_flat_curve_gets_no_number_but_advice(general):
    ends, words = life._outlook(general, general, life.own_cell("", capacities(5000, last=300), 1.6))
    assert np.isnan(list(ends.values())).all() and "too early" in words and "To narrow it" in words


def test_noisy_readings_are_named(model, general):
    noisy = life.own_cell("", capacities(700, last=500, every=10, noise=0.008), 1.6)
    assert "its readings scatter" in life._outlook(model, general, noisy)[1]


@pytest.mark.parametrize(
    ("spoil", "doubt"),
    [
        (lambda table: table.assign(cycle=table["cycle"] + 500), "does not start from new"),
        (
            lambda table: table.assign(capacity_Ah=table["capacity_Ah"] - 0.15 * (table.index == 11)),
            "fell abruptly",
        ),
    ],
)
def test_doubts_stand_beside_the_number(general, spoil, doubt):
    table = capacities(800, last=600, every=50)
    assert ", but" not in life._outlook(general, general, life.own_cell("", table, 1.6))[1]
    assert doubt in life._outlook(general, general, life.own_cell("", spoil(table), 1.6))[1]


@pytest.mark.parametrize("every", [1, 50])
def test_a_stray_reading_neither_ends_a_life_nor_moves_a_forecast(model, general, every):
    table = capacities(800, last=600, every=every)
    clean = life._outlook(model, general, life.own_cell("", table, 1.6))[0]
    table.loc[len(table) // 3, "capacity_Ah"] = 1.2
    assert life._outlook(model, general, life.own_cell("", table, 1.6))[0] == pytest.approx(clean, rel=0.03)


@pytest.mark.parametrize(
    ("every", "rows", "factor"), [(50, [11], 0.6), (50, [0], 1.25), (1, [597, 598, 599], 0.78)]
)
def test_a_life_that_ends_by_one_leap_is_doubted(general, every, rows, factor):
    table = capacities(800, last=600, every=every)
    table.loc[rows, "capacity_Ah"] *= factor
    words = life._outlook(general, general, life.own_cell("", table, 0.8 * table["capacity_Ah"][0]))[1]
    assert words.startswith("already passed") and "fell abruptly" in words


def test_a_test_that_stops_at_the_limit_has_ended():
    table = pd.DataFrame({"cycle": np.arange(1, 103), "capacity_Ah": 2.001 - 0.004 * np.arange(102)})
    assert life.own_cell("", table, 1.6).worn_on == 102
    assert np.isnan(life.own_cell("", table[:-1], 1.6).worn_on)


def test_a_saved_model_forecasts_as_it_did(model, tmp_path):
    models.write(life._plain(model), "life_forecast", "user", tmp_path / "model.json")
    cells = fleet(3, 2)[1]
    assert np.array_equal(
        asked(life._restored(models.read(tmp_path, "life_forecast")), cells), asked(model, cells)
    )


def resting(cycles=90):
    soh, rest_h = (
        95 - 0.2 * np.arange(cycles) + np.random.default_rng(0).normal(0, 0.1, cycles),
        np.ones(cycles),
    )
    for start in range(15, cycles, 17):
        soh[start:] += 2 * 0.7 ** np.arange(cycles - start)
        rest_h[start] = 40
    return soh, rest_h


def test_a_line_goes_on_and_a_bump_shrinks():
    line = 100 - 0.1 * np.arange(60)
    assert life.cycles_ahead(line, 10)[1:50] == pytest.approx(line[11:])
    assert life.cycles_ahead(np.array([80.0] * 20 + [84]), 2)[-1] == pytest.approx(80 + 4 * 0.8**2)


def test_after_one_low_reading_a_baseline_takes_over():
    soh = 100 - 0.01 * np.arange(200)
    soh[50] = 80
    assert abs(life._floor_and_bump(soh, 5)[150] - soh[155]) > 10
    assert life.cycles_ahead(soh, 5)[150] == pytest.approx(soh[155])


def test_known_rests_predict_the_jump():
    soh, rest_h = resting()
    assert life.with_known_rests(soh[:83], 1, rest_h, 40) == pytest.approx(soh[83], abs=0.3)


def test_recent_regression_favours_new_rows_and_its_robust_steps_the_median():
    ones = np.ones((3, 1))
    assert life.recent_regression(ones, np.array([0, 0, 7.0]), 1) == pytest.approx([4])  # weights 1, 2, 4
    assert life.recent_regression(ones, np.array([5, 50, 5.0]), np.inf, 20) == pytest.approx([5], abs=0.1)


def test_a_charge_that_foretells_the_next_cycle_improves_the_forecast():
    soh, _ = resting()
    blind, told = (
        battnb.score("mae", soh[60:], life.cycles_ahead(soh, 1, correction)[59:-1])
        for correction in (0, life.correction_from_charges(soh, np.roll(soh, -1)[:, None]))
    )
    assert told < 0.75 * blind


@pytest.mark.parametrize("horizon", [1, 10])
def test_no_short_forecast_changes_when_later_cycles_do(horizon):
    def forecast(soh, features):
        made = life.cycles_ahead(soh, horizon, life.correction_from_charges(soh, features))
        return np.ravel(life.with_interval(made, soh, np.array([60 + horizon]), horizon))

    soh, _ = resting()
    features = soh[:, None] * 30 + np.random.default_rng(1).normal(0, 1, (90, 2))
    before = forecast(soh, features)
    today = life.ahead_of_today(
        soh[:61], np.array([horizon]), life.correction_from_charges(soh[:61], features)
    )
    assert today.ravel() == pytest.approx(before)
    soh[61:] -= 9
    features[61:] *= 2
    assert np.array_equal(forecast(soh, features), before)
    soh[60] -= 1
    assert (forecast(soh, features) != before).all()


def test_short_intervals_cover_nine_tenths_of_a_random_walk():
    walk, targets = np.random.default_rng(1).normal(size=3000).cumsum(), np.arange(100, 3000)
    bands = life.with_interval(walk, walk, targets, 1)
    assert battnb.score("coverage90", walk[targets], *bands) == pytest.approx(91, abs=2.5)
