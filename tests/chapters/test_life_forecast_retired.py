"""What `life_forecast` no longer teaches still does what it did."""

import numpy as np
import pytest
from known_fleets import capacities
from sklearn.kernel_ridge import KernelRidge

import battnb
from battnb.library import _retired_life_forecast as retired
from battnb.study import models

life = battnb.methods("life_forecast")


def cell(cycles, **options):
    return life.history(str(cycles), *capacities(cycles, **options).to_numpy(float).T, False)


def test_the_pooled_model_learns_a_knee_and_guards_a_stranger():
    cells = [cell(each, every=20) for each in range(400, 1300, 100)]
    model, general, past = (
        life.fit(cells),
        life.fit(cells, sisters=False),
        cell(750, every=20).when_under(0.95),
    )
    assert life.guarded(model, general, past, 0.8)[0] == pytest.approx(750, rel=0.05)
    flat = cell(5000, every=20, last=300, size_Ah=9)
    assert (life.unlike(model, past), life.unlike(model, flat)) == ("", "capacity")
    assert life.guarded(model, general, flat, 0.8)[1] == flat.cycle[-1]


def test_the_extrapolations_are_exact_on_their_own_curves():
    cycle = np.arange(201.0)
    assert life.straight_line(life.History("", "", cycle, 1 - cycle / 4000, 1), 0.8) == pytest.approx(800)
    assert life.parabola(life.History("", "", cycle, 1 - 0.2 * (cycle / 500) ** 2, 1), 0.8) == pytest.approx(
        500
    )


def test_the_bumps_are_a_kernel_ridge_regression():
    lessons = retired._Lessons([cell(each, every=60, last=1.3 * each) for each in (500, 900)], sisters=True)
    assert lessons.finished.all() and len(lessons.x) < 200  # so every lesson is a centre
    z = lessons.blank.z(lessons.x)
    kernel = 1e4 + z @ z.T + np.exp(-((z[:, None] - z) ** 2).sum(axis=2) / 8)
    wanted = lessons.wanted(np.zeros(lessons.basis.shape[1]))
    theirs = KernelRidge(0.03, kernel="precomputed").fit(kernel, wanted, lessons.weight).predict(kernel)
    assert lessons.basis @ next(retired._learn(lessons, True, [0.03])) == pytest.approx(theirs, abs=2e-3)


def test_the_early_summaries_of_a_ramp():
    ramp_Ah = np.linspace(-0.1, 0, 100_001)[None] ** 2 - 0.02
    variance, least, *_, first, gain = life.early_summaries(ramp_Ah, np.array([[1.05, 1.07, 1.06]]))[0]
    assert [10**variance, 10**least, first, gain] == pytest.approx(
        [4 / 45 * 1e-4, 0.02, 1.05, 0.02], rel=1e-3
    )


def test_floor_and_bump_is_exact_on_its_own_model():
    soh = 100 - 2 * np.sqrt(np.arange(1.0, 61))
    assert life.floor_and_bump(soh[:50], 10, 0.5, 20, 0.7)[-1] == pytest.approx(soh[59])
    assert life.floor_and_bump(np.array([80.0] * 20 + [84]), 2, 1, 20, 0.5)[-1] == pytest.approx(81)


def test_the_averaged_bump_is_the_mean_of_the_three_decays():
    found = life.averaged(np.array([80.0] * 20 + [84]), 5)[-1]
    assert found == pytest.approx(80 + 4 * (0.5**5 + 0.7**5 + 0.9**5) / 3)


def test_the_shipped_file_still_holds_a_life_model_that_withholds_nothing():
    general = life.restored(models.read(models.shipped_path("life_forecast"), "life_forecast"))
    ends, words = life.outlook(general, general, life.own_cell("", capacities(5000, last=300), 1.6))
    assert isinstance(general, life.LifeModel) and ends["end_of_life_lower"] == 301 and "too early" in words


def test_the_short_forecast_gives_way_to_drift_after_a_low_reading():
    soh = 100 - 0.01 * np.arange(200)
    soh[50] = 80
    assert life.from_today(soh[:151], np.array([5]))[0] == pytest.approx(soh[155])
