from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from known_charges import ageing_log, charge, exported, in_turn
from known_circuits import flat_V
from scipy.spatial.distance import cdist
from sklearn.gaussian_process.kernels import Matern
from sklearn.kernel_ridge import KernelRidge

import battnb
from battnb.cli import main
from battnb.library import HealthEstimator
from battnb.running.runs import Run
from battnb.study import models, results

health = battnb.methods("health_estimate")


@pytest.fixture(scope="module")
def aged(tmp_path_factory):
    folder = tmp_path_factory.mktemp("aged")
    for number in range(10):
        exported(ageing_log(number, slow_ohm=0.03)).to_csv(folder / f"c{number}.csv", index=False)
    return folder


@pytest.fixture(scope="module")
def known(aged):
    return health.labelled(health.charges_in(battnb.read(aged)))


@pytest.fixture
def answer(known, save):
    def answer(log, model=known):
        return health.answers(model, health.charges_in(battnb.read(save(exported(log))), model.grid_V))

    return answer


def part(capacity_Ah, low_V, high_V, **options):
    return charge(capacity_Ah, slow_ohm=0.03, **options).query("@low_V <= voltage_V <= @high_V")


@pytest.mark.parametrize("noise_V", [0, 0.002])
def test_the_slices_of_a_ramp_end_where_the_current_tapers(save, noise_V):
    time_s = np.arange(0, 4000.0)  # 1.5 A and 0.1 mV/s make 4.17 Ah/V
    voltage_V = np.minimum(3.8 + time_s / 1e4, 4.1) + np.random.default_rng(0).normal(0, noise_V, 4000)
    log = pd.DataFrame({"time_s": time_s, "voltage_V": voltage_V, "current_A": 1.5})
    log["current_A"] *= np.exp(-(time_s - 3000).clip(min=0) / 300)
    charges = health.charges_in(battnb.read(save(exported(log))))
    assert charges.about[["high_V", "current_A"]].values.tolist() == [pytest.approx([4.1, 1.5], abs=0.005)]
    assert np.sqrt(np.mean((charges.slices_Ah(3.82, 4.08) * 36 / 1.5 - 1) ** 2)) < 1e-6 + 40 * noise_V


def test_a_charge_in_stages_is_one_charge_and_gives_its_widest_stage(save):
    fast, slow = charge(2, current_A=2, from_soc=0.2, to_V=3.75), charge(2, from_soc=0.4)
    about = health.charges_in(battnb.read(save(exported(in_turn([fast, slow]))))).about
    assert about[["current_A", "low_V"]].values.tolist() == [[1, pytest.approx(slow["voltage_V"][0])]]


def test_learn_is_kernel_ridge_regression():
    rng = np.random.default_rng(0)
    x, new = rng.normal(size=(2, 90, 3))
    wanted = np.sin(x).sum(axis=1)
    fitted = health.learn(x, wanted, np.arange(90) % 6)

    def kernel(a, b):
        a, b = fitted.z(a), fitted.z(b)
        return 1e6 + a @ b.T + Matern(3**0.5 / 2, nu=1.5)(a, b)

    theirs = KernelRidge(0.1, kernel="precomputed").fit(kernel(x, x), wanted)
    assert fitted.estimate(new) == pytest.approx(theirs.predict(kernel(new, x)), abs=1e-4)
    assert fitted.basis(new)[1] == pytest.approx(cdist(fitted.z(new), fitted.centres))


def test_the_misses_are_those_of_unseen_cells_and_their_interval_holds():
    def cells(count, seed):
        rng = np.random.default_rng(seed)
        cell = np.repeat(np.arange(count), 10)
        x = rng.normal(size=(count, 8))[cell] + rng.normal(0, 0.01, (len(cell), 8))  # a cell's fingerprint
        return x, x[:, 0] + rng.normal(0, 0.1, count)[cell], cell

    fitted = health.learn(*cells(150, 0))
    x, wanted, _ = cells(600, 1)
    inside = np.abs(fitted.estimate(x) - wanted) < health.margin(fitted.misses, 150)
    assert 0.85 < inside.mean() < 0.96
    assert health.margin(np.ones(9), 3) == pytest.approx(2.353 / 1.645, rel=1e-3)


def test_one_familiar_shape_in_a_hundred_is_called_a_stranger():
    rng = np.random.default_rng(0)
    x, new = rng.normal(size=(2, 2000, 20))
    about = pd.DataFrame({"cell": np.arange(2000) % 60, "current_A": 1.0, "temperature_C": 25.0})
    about["capacity_Ah"] = rng.uniform(1, 2, 2000)
    familiar, stretched = (
        health.with_intervals(about, 50 + x, about, 50 + scale * new)["unlike"].eq("shape").mean()
        for scale in (1, 1.5)
    )
    assert 0.002 < familiar < 0.02 and stretched > 0.4


@pytest.mark.parametrize(("low_V", "high_V"), [(3.6, 4.1), (3.7, 3.9), (3.9, 4.01)])
def test_one_model_serves_any_window(answer, low_V, high_V):
    (found,) = answer(part(1.75, low_V, high_V)).itertuples()
    assert found.predicted == pytest.approx(1.75, abs=0.02) and (found.unlike, found.rough) == ("", False)
    assert low_V <= found.low_V < found.high_V <= high_V


def test_only_a_window_under_100_mV_gets_no_answer(answer):
    elsewhere = part(1.75, 3.7, 3.9).assign(voltage_V=lambda log: log["voltage_V"] + 0.6)
    found = answer(in_turn([part(1.75, 3.8, 3.89), part(1.9, 3.7, 3.9), elsewhere], 86400))
    assert found["unlike"].to_dict() == {1: "", 2: "range of voltage"}


def test_the_first_minutes_of_a_partial_charge_are_left_out(answer):
    (found,) = answer(charge(1.75, from_soc=0.4, slow_ohm=0.03, to_V=4.0)).itertuples()
    assert found.predicted == pytest.approx(1.75, abs=0.02) and found.unlike == ""


def test_a_slow_start_that_cannot_be_seen_does_not_fool_the_interval(answer):
    log = charge(1.75, ohm=0.06, from_soc=0.4, to_V=3.95)
    log["voltage_V"] -= 0.02 * np.exp(-log["time_s"] / 600)
    (found,) = answer(log).itertuples()
    assert found.lower < 1.75 < found.upper


def test_a_spike_or_a_dropped_reading_does_not_split_a_charge(answer):
    log = part(1.75, 3.7, 3.9).reset_index(drop=True)
    log.loc[20, "voltage_V"] += 0.1
    log.loc[50, "current_A"] = 0
    (found,) = answer(log).itertuples()
    assert found.high_V - found.low_V > 0.17 and found.lower < 1.75 < found.upper


def test_a_cell_more_worn_than_any_in_training_is_a_stranger(answer):
    (found,) = answer(part(1.4, 3.6, 4.1)).itertuples()
    assert found.unlike == "capacity" and found.lower < 1.4 < found.upper


@pytest.mark.parametrize(
    ("options", "capacity_Ah", "unlike"),
    [({"current_A": 2.0}, 1.75, "rate"), ({"ohm": 0.11}, 1.75, "shape"), ({"current_A": 50.0}, 87.5, "size")],
)
def test_a_stranger_is_named_and_its_interval_holds(answer, options, capacity_Ah, unlike):
    scale = capacity_Ah / 1.75
    log = charge(capacity_Ah, **{"ohm": 0.06 / scale} | options).query("3.7 <= voltage_V <= 4.0")
    (found,) = answer(log).itertuples()
    assert found.unlike == unlike and found.lower < capacity_Ah < found.upper


def test_another_temperature_is_noticed(known, answer):
    warm = replace(known, about=known.about.assign(temperature_C=25.0))
    found = [
        answer(part(1.75, 3.7, 3.9).assign(temperature_C=each), warm)["unlike"].item() for each in (28, 40)
    ]
    assert found == ["", "temperature"]


def test_neither_a_cells_labels_nor_what_lies_outside_its_window_reaches_its_answers(known):
    def first_cell(charges):
        return health.held_out(charges, keys, charges.within(3.7, 3.9), here=True)[own][
            ["predicted", "upper"]
        ]

    keys, own = health.folds_of(known.about), (known.about["cell"] == "c0").to_numpy()
    taken_Ah = known.taken_Ah + own[:, None] * np.where(known.inside(3.7, 3.9), 0, known.grid_V)
    about = known.about.assign(capacity_Ah=known.about["capacity_Ah"].mask(own, 9))
    assert first_cell(health.Charges(known.grid_V, taken_Ah, about)).equals(first_cell(known))


def test_a_saved_model_answers_as_it_did(known, answer, tmp_path):
    models.write(health.as_values(known), "health_estimate", "user", tmp_path / "model.json")
    opened = health.restored(models.read(tmp_path, "health_estimate"))
    before, after = (answer(part(1.8, 3.7, 4), each)[["predicted", "upper"]] for each in (known, opened))
    assert after.to_numpy() == pytest.approx(before.to_numpy(), rel=1e-4)


@pytest.mark.slow
def test_aged_cells_give_a_model_that_answers_for_a_single_partial_charge(aged, save, tmp_path, capsys):
    def run(out, *arguments):
        return main(["run", "health_estimate", "--out", str(tmp_path / out), *map(str, arguments)])

    assert run("fleet", "--data", aged) == 0
    values = Run(tmp_path / "fleet").results.set_index(results.KEY)["value"]
    assert values["unseen_cell_window", "c3", "improved", "rmse"] < 0.02

    name = "=1+1 <b>$x^$"
    today = save(exported(part(1.7, 3.75, 3.95)), f"{name}.csv")
    assert run("out", "--data", today, "--model", tmp_path / "fleet") == 0
    (row,) = Run(tmp_path / "out").predictions.itertuples()
    assert (row.subject, row.method, row.quantity) == (name, "improved", "capacity")
    assert row.lower < row.predicted < row.upper and row.predicted == pytest.approx(1.7, abs=0.02)
    assert f"holds about {row.predicted:.3g} Ah" in capsys.readouterr().out
    assert "<b>" not in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def estimator():
    logs = {f"c{number}": ageing_log(number, 12, slow_ohm=0.03) for number in range(4)}
    logs["giant"] = ageing_log(9, 5).eval("current_A = 100 * current_A")
    logs["flat"] = ageing_log(9, 5).eval("voltage_V = voltage_V / 2 + 1.5")
    return HealthEstimator().fit(logs)


def test_a_cell_of_another_size_or_chemistry_is_not_learned_from(estimator):
    assert "fitted to 4 cells" in estimator.summary.sentence and "No model learns from giant, flat" in str(
        estimator.summary
    )


def test_too_little_to_learn_from_or_to_answer_is_refused(estimator):
    with pytest.raises(battnb.InputError, match="to apply a saved model or a circuit, give --model"):
        HealthEstimator().fit(part(1.7, 3.75, 3.95))
    with pytest.raises(battnb.InputError, match="an estimate needs 100 mV"):
        estimator.predict(part(1.7, 3.8, 3.88))
    with pytest.raises(battnb.InputError, match="no model yet"):
        HealthEstimator().predict(part(1.7, 3.75, 3.95))


@pytest.mark.parametrize("size", [1, 140])
def test_an_lfp_cell_is_refused_whatever_its_size(estimator, size):
    soc = np.linspace(0, 1, 400)
    flat = pd.DataFrame({"time_s": 7200 * soc, "voltage_V": flat_V(soc) + 0.05, "current_A": 1.0 * size})
    with pytest.raises(battnb.InputError, match="another type of cell"):
        estimator.predict(flat)


def test_a_larger_cell_of_the_same_make_is_answered(estimator):
    log = charge(87.5, ohm=0.06 / 50, current_A=50.0).query("3.7 <= voltage_V <= 4.0")
    (row,) = estimator.predict(log).table.itertuples()
    assert row.lower < 87.5 < row.upper


def test_last_charges_without_an_answer_are_told(estimator):
    answer = estimator.predict(in_turn([part(1.9, 3.7, 3.9), part(1.0, 3.8, 3.85)], 86400))
    assert (
        "charge number 1 in its log" in answer.sentence
        and "The last 1 of the charges of cell got no answer" in str(answer)
    )


def test_a_last_discharge_that_collapses_is_told(estimator):
    collapse = pd.DataFrame(
        {"time_s": np.arange(0, 721.0, 20), "voltage_V": np.linspace(4.1, 2.9, 37), "current_A": -1.0}
    )
    answer = estimator.predict(
        in_turn([ageing_log(7, 6, slow_ohm=0.03), charge(1.6, slow_ohm=0.03, to_V=4.25), collapse])
    )
    assert "may have failed" in answer.sentence and "The last discharge of cell gave only" in str(answer)


def test_an_error_on_the_training_charges_says_so(estimator):
    seen, unseen = (estimator.predict(ageing_log(number, 12, slow_ohm=0.03)).sentence for number in (0, 7))
    assert "these very charges" in seen and "the error was" in unseen and "these very" not in unseen


@pytest.mark.parametrize("settings", [{"rated_Ah": 2000}, {"window_low_V": 3700}, {"window_high_V": 3900}])
def test_a_setting_in_milli_units_is_questioned(settings):
    with pytest.raises(battnb.InputError, match="is that in m(Ah|V)"):
        HealthEstimator(**settings).fit(ageing_log(0))
