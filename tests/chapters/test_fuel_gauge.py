import pickle
from dataclasses import replace

import known_circuits as known
import numpy as np
import pandas as pd
import pytest
from conftest import ROOT
from filterpy.kalman import KalmanFilter

import battnb
from battnb.library import Circuit, FuelGauge

gauge = battnb.methods("fuel_gauge")
circuit = gauge.circuit
MODEL = known.true_model(circuit)
STRAIGHT = replace(MODEL, ocv_V=3.2 + MODEL.soc)
DRIVE = known.logged(known.drive_A(3000), 0.8)
SAVED = ROOT / "tests" / "released" / "model_format_1" / "circuit_fit.json"
CELL = Circuit.load(SAVED)


def last(answer):
    return answer.table.groupby(["subject", "quantity"]).last()


def seen(log, offset_A=0.0):
    faulty = log.assign(current_A=log["current_A"] + offset_A, Ah=log["Ah"] + offset_A * log["time_s"] / 3600)
    return circuit.in_seconds(known.as_log(circuit, faulty), 5)


def truth_at(log, time_s):
    return np.interp(time_s, log["time_s"], log["soc"])


def test_three_states_agree_with_filterpy_on_a_straight_curve():
    log, doubts = seen(DRIVE)[:200], gauge.Doubts()
    ours = gauge.three_states(STRAIGHT, log, np.array([0.3, 0.5]), 0.2, doubts)[:, :, 1]
    theirs, likelihood = KalmanFilter(3, 1, 1), 0.0
    theirs.x, theirs.P = np.array([[0.5], [0], [0]]), np.diag([0.04, doubts.offset_C**2, 1])
    drops_V = known.R_OHM @ circuit.branch_currents_A(log, known.TAU_S)
    cells = np.median(STRAIGHT.ocv_V) / 3.7  # the drive never charges for long, so the error keeps its size
    error_V = np.full(200, cells * doubts.error_V)
    noise_V2 = (cells * doubts.noise_V) ** 2 + (2 * 0.02 * 2 * np.exp(-log.time_s / known.TAU_S[1])) ** 2
    for k, (moved, step_s) in enumerate(
        zip(np.diff(log.charge_Ah, prepend=log.charge_Ah[0]) / 2, log.step_s, strict=True)
    ):
        keep = np.exp(-abs(moved) / doubts.memory)
        F = np.array([[1, -step_s / 3600, 0], [0, 1, 0], [0, 0, keep]])
        theirs.predict(np.array([[moved]]), np.eye(3, 1), F, np.diag([1e-10 * step_s, 0, 1 - keep**2]))
        R = (noise_V2[k] + (doubts.drop_share * drops_V[k]) ** 2) / max(step_s, 0.1)
        theirs.update(log.voltage_V[k] - 3.2 - drops_V[k], R, np.array([[1, -0.06 * 2, error_V[k]]]))
        likelihood += theirs.log_likelihood + 0.5 * np.log(2 * np.pi)
    assert ours[:, -1] == pytest.approx([theirs.x[0, 0], theirs.P[0, 0], likelihood])


@pytest.mark.parametrize(("start", "offset_A"), [(0.98, 0.03), (0.6, -0.03), (0.25, 0.0)])
def test_the_filter_finds_a_cell_wherever_it_starts(start, offset_A):
    drive = known.logged(known.drive_A(1000), start)
    log = seen(drive, offset_A)
    (mean, lower, upper), truth = gauge.state_of_charge(MODEL, log)[:, 60:], truth_at(drive, log.time_s[60:])
    assert mean == pytest.approx(truth, abs=0.01)
    assert ((lower < truth) & (truth < upper)).all() and (upper - lower)[-1] < 0.09
    assert gauge.one_state(MODEL, log, 0.5)[0, -1] == pytest.approx(truth[-1], abs=0.02)


def test_on_a_flat_curve_a_lasting_error_of_voltage_widens_the_interval():
    drive = known.logged(known.drive_A(1500), 0.7, curve=known.flat_V)
    log, flat = (
        seen(drive.assign(voltage_V=drive["voltage_V"] + 0.01)),
        known.true_model(circuit, known.flat_V),
    )
    _, lower, upper = gauge.state_of_charge(flat, log)[:, -1]
    soc, variance = gauge.one_state(flat, log, 0.5)[:, -1]
    assert lower < drive["soc"].iloc[-1] < upper and upper - lower > 0.25
    assert abs(soc - drive["soc"].iloc[-1]) > 3 * variance**0.5


def test_no_answer_changes_with_the_rest_of_the_log():
    log = known.as_log(circuit, known.logged(known.drive_A(2000)))
    later = log.time_s > 1002
    altered = replace(
        log,
        voltage_V=log.voltage_V - 0.2 * later,
        current_A=log.current_A - later,
        charge_Ah=log.charge_Ah - 0.1 * later,
    )
    first, second = (
        gauge.on_a_trip(MODEL, each, np.array([400.0, 1002]), [], cut_off_V=3.0, futures=5)
        for each in (log, altered)
    )
    assert (first == second).all()
    first, second = (gauge.state_of_charge(MODEL, each[:1100])[:, :1003] for each in (log, altered))
    assert first == pytest.approx(second)


def test_our_filter_is_the_one_state_filter_given_the_same_doubts():
    log = seen(DRIVE)[:200]
    row, filters = gauge._Reading(MODEL, gauge.Doubts()), gauge._Filters(MODEL, np.array([0.2, 0.5]), 0.3)
    for reading in gauge._readings(MODEL, log):
        row.advance(*reading)
        row.R, row.flat_V = 0.02**2, 0
        filters.update(row)
    expected = gauge.one_state(MODEL, log, 0.5, wander=gauge._WANDER)[:, -1]
    assert [filters.z[1], filters.P[1]] == pytest.approx(expected)


@pytest.mark.parametrize("error_V", [-0.01, 0.02])
def test_on_a_flat_curve_a_full_charge_resets_the_gauge(error_V):
    charge = known.logged(np.full(2570, 2.0), 0.28, curve=known.flat_V)
    log = circuit.in_seconds(known.as_log(circuit, charge.assign(voltage_V=charge["voltage_V"] + error_V)), 5)
    found = gauge.state_of_charge(known.true_model(circuit, known.flat_V), log)
    assert found[0, -1] == pytest.approx(charge["soc"].iloc[-1], abs=0.02)


@pytest.mark.parametrize("changed", [{"memory": 0.01}, {"drop_share": 2.0}])
def test_the_released_doubts_still_reach_the_three_state_filter(changed):
    log, doubts = seen(DRIVE, 0.03)[:200], gauge.Doubts(**changed)
    soc, _, fit = gauge.three_states(MODEL, log, gauge._STARTS, 0.05, doubts)[:, -1]
    found = gauge.state_of_charge(MODEL, log, spread=np.inf, doubts=doubts)
    assert found[0, -1] == pytest.approx(np.average(soc, weights=np.exp(fit - fit.max())), abs=1e-9)


def test_a_pack_is_gauged_as_its_cells_are():
    log, pack = seen(DRIVE, 0.03), replace(MODEL, ocv_V=96 * MODEL.ocv_V, r_ohm=96 * MODEL.r_ohm)
    found = gauge.state_of_charge(pack, replace(log, voltage_V=96 * log.voltage_V))
    assert found == pytest.approx(gauge.state_of_charge(MODEL, log), abs=1e-4)


def test_a_charge_above_the_curve_stays_inside_the_interval():
    charge = known.logged(np.full(1500, 1.0), 0.3)
    _, lower, upper = gauge.state_of_charge(MODEL, seen(charge.assign(voltage_V=charge["voltage_V"] + 0.04)))
    assert lower[-1] < charge["soc"].iloc[-1] < upper[-1] < lower[-1] + 0.15


@pytest.mark.parametrize("offset_A", [-0.03, 0.03])
def test_an_offset_does_not_pile_up_over_a_long_log(offset_A):
    day = known.logged(np.tile(np.r_[known.drive_A(3000), np.zeros(9000), np.ones(4500)], 2), 0.9)
    log = circuit.in_seconds(seen(day, offset_A), 30)
    (mean, lower, upper), truth = gauge.state_of_charge(MODEL, log)[:, 10:], truth_at(day, log.time_s[10:])
    assert mean == pytest.approx(truth, abs=0.012) and ((lower < truth) & (truth < upper)).all()


def test_the_released_time_left_still_takes_earlier_trips():
    def trip(seed):
        log = known.logged(known.drive_A(6000, seed))
        return known.as_log(circuit, log[: np.argmax(log["voltage_V"] < 3.1) + 1])

    today, options = trip(0), {"cut_off_V": 3.1, "futures": 40, "power": False}
    blind, told = (
        gauge.on_a_trip(MODEL, today, np.array([2000.0]), [trip(1), trip(2)], known_load=each, **options)[
            :, 0
        ]
        for each in (False, True)
    )
    assert blind[1] < today.time_s[-1] - 2000 < blind[2]
    assert told[0] == pytest.approx(today.time_s[-1] - 2000, abs=150)
    assert told[2] - told[1] < blind[2] - blind[1]


def test_a_format_1_circuit_gauges_a_log_that_starts_anywhere():
    answer = FuelGauge(CELL).predict(known.exported(DRIVE[700:2400]))
    found = answer.table.query("quantity == 'soc' and x > 300")
    assert found["predicted"].to_numpy() == pytest.approx(100 * truth_at(DRIVE, 700 + found["x"]), abs=1)
    left = last(answer).loc["cell", "time_left"]
    at_mean_load = 60 * 2 * (DRIVE["soc"][2399] - 0.05) / 1.5  # the pulses meet the cut-off near 5%
    assert left["lower"] < at_mean_load < left["upper"] < 1.5 * at_mean_load
    assert "minutes left" in answer.sentence and answer.warnings == []


def test_a_charge_a_gap_and_an_aged_cell_are_each_told():
    logs = {
        "charging": known.logged(np.full(900, 1.0), 0.3),
        "gap": DRIVE.drop(range(600, 2000)).drop(columns="Ah"),
        "aged": known.logged(known.drive_A(3000), 0.95, capacity_Ah=1.5),
    }
    answer = FuelGauge(CELL).predict({name: known.exported(log) for name, log in logs.items()})
    values, said = last(answer)["predicted"], " ".join(answer.warnings)
    assert ("charging", "time_left") not in values and values["charging", "soc"] == pytest.approx(42.5, abs=2)
    assert values["gap", "soc"] == pytest.approx(100 * DRIVE["soc"].iloc[-1], abs=1)
    assert (
        "starts afresh" in said and "answers for aged may be wrong" in said and "answers for gap" not in said
    )


@pytest.mark.parametrize(
    "other",
    [
        {"voltage_V": 2 * DRIVE["voltage_V"]},
        {"current_A": 1000 * DRIVE["current_A"]},
        {"current_A": DRIVE["current_A"] / 1000},
    ],
    ids=["a pack", "mA for A", "a far smaller cell"],
)
def test_another_cell_is_refused(other):
    with pytest.raises(battnb.InputError, match="does not behave like the model's cell"):
        FuelGauge(CELL).predict(known.exported(DRIVE).drop(columns="Ah").assign(**other))


def test_the_time_left_at_a_noisy_current_and_after_a_night_off():
    logs = {
        "noisy": known.logged(np.random.default_rng(0).normal(-1, 0.015, 900), 0.9),
        "parked": known.logged(np.repeat([-1.0, 0, -1.0], [900, 20_000, 600]), 0.9),
    }
    found = last(FuelGauge(CELL).predict({name: known.exported(log) for name, log in logs.items()}))
    for name, log in logs.items():  # at 1 A, a full cell lasts 120 minutes
        assert found["predicted"][name, "time_left"] == pytest.approx(120 * log["soc"].iloc[-1], rel=0.06)


def test_a_cell_that_has_met_the_cut_off_has_no_time_left():
    log = known.exported(known.logged(np.repeat([-1.0, -4.0, 0], [900, 10, 300]), 0.6))
    answer = FuelGauge(CELL, cut_off_V=log["voltage_V"].min()).predict({"stopped": log, "going": log[:900]})
    most = last(answer)["upper"]
    assert (
        most["stopped", "time_left"] == 0 < most["going", "time_left"] and "no time left" in answer.sentence
    )


def stepped(live, log):
    samples = log[["time_s", "voltage_V", "current_A"]].to_numpy()
    return pd.DataFrame([live.step(*sample) for sample in samples], log["time_s"] - log["time_s"].iloc[0])


@pytest.mark.parametrize(
    "rows",
    [
        slice(None),
        slice(None, None, 5),
        slice(700, None, 30),
        np.r_[:600, 2000:3000],
        np.random.default_rng(0).random(3000) < 0.5,
    ],
    ids=["1 s", "5 s", "30 s", "a gap", "uneven"],
)
def test_steps_agree_with_predict(rows):
    log, live = known.exported(DRIVE).drop(columns="Ah").iloc[rows], FuelGauge(CELL)
    found, whole = stepped(live, log), live.predict(log).table.query("quantity == 'soc' and x > 30")
    assert found.reindex(whole["x"], method="nearest").to_numpy() == pytest.approx(
        whole[list(found)].to_numpy(), abs=0.6
    )
    assert found["predicted"].iloc[-1] == pytest.approx(100 * DRIVE["soc"][log.index[-1]], abs=2)


def test_a_live_gauge_keeps_its_size_and_survives_a_pickle():
    live, sizes = FuelGauge(CELL), []
    for part in (DRIVE[:100], DRIVE[100:2000]):
        stepped(live, part)
        sizes.append(len(pickle.dumps(live)))
    twin = pickle.loads(pickle.dumps(live))
    assert sizes[1] < 1.001 * sizes[0] and stepped(twin, DRIVE[2000:]).equals(stepped(live, DRIVE[2000:]))


def test_a_bad_sample_changes_nothing_and_one_wild_voltage_is_passed_over():
    clean, live = stepped(FuelGauge(CELL), DRIVE[:900]), FuelGauge(CELL)
    stepped(live, DRIVE[:600])
    for sample, message in [
        ((600, np.nan, -1), "three possible numbers"),
        ((10, 3.8, -1), "gone back"),
        ((600, 3.8, -1500), "amperes"),
    ]:
        with pytest.raises(battnb.InputError, match=message):
            live.step(*sample)
    wild = DRIVE[600:900].assign(voltage_V=DRIVE["voltage_V"].mask(DRIVE.index == 705, 0))
    assert stepped(live, wild).to_numpy() == pytest.approx(clean[600:].to_numpy(), abs=0.02)
    with pytest.raises(battnb.InputError, match="give volts"):
        FuelGauge(CELL).step(0, 3800, -1)


@pytest.mark.parametrize("way", [-1, 1])
def test_a_log_that_opens_with_a_pulse_keeps_its_sign(save, way):
    log = known.logged(way * np.tile(np.repeat([2.0, 0.02], [10, 590]), 5), 0.6)
    assert battnb.read(save(known.exported(log))).samples["current_A"].iloc[0] == 2 * way
