import subprocess
import sys
from dataclasses import replace

import known_circuits as known
import numpy as np
import pytest

import battnb

ahead, gauge = battnb.methods("time_left"), battnb.methods("fuel_gauge")
circuit, Discharge = ahead.circuit, battnb.methods("discharge_time_pinn").Discharge
MODEL = known.true_model(circuit)
STRAIGHT = replace(MODEL, ocv_V=3.2 + MODEL.soc)


def discharge(current_A, group="a", **options):
    log = known.logged(current_A, **options)
    log = log[: np.argmax(log["voltage_V"] < 3.1) + 1]
    time_s, voltage_V, current_A = log[["time_s", "voltage_V", "current_A"]].to_numpy().T
    return Discharge(group, group, 1, time_s, voltage_V, -current_A)


def asked(drive, at_s, **options):
    options |= {"cut_off_V": 3.1, "futures": 40, "power": False}
    return ahead.on_drives(MODEL, gauge.state_of_charge, [drive], np.array([at_s]), **options)[:, 0]


def test_a_run_down_follows_its_closed_forms():
    start, cut_off_V = np.array([0.9]), np.array([3.3])
    # At 2 A the settled drop is 0.12 V, so the cell stops at 22%.
    assert ahead.run_down(STRAIGHT, start, np.full((3000, 1), -2.0), 2.0, cut_off_V, False) == pytest.approx(
        0.68 * 3600, abs=4
    )
    ideal, energy_Wh = replace(STRAIGHT, r_ohm=0 * MODEL.r_ohm), 2 * 0.8 * (4.1 + 3.3) / 2
    assert ahead.run_down(ideal, start, np.full((3000, 1), -8.0), 2.0, cut_off_V) == pytest.approx(
        3600 * energy_Wh / 8, abs=4
    )


def test_a_route_that_repeats_is_found():
    loads_A = np.tile(known.drive_A(400), 2), known.drive_A(1200)
    assert [ahead._route_s(known.as_log(circuit, known.logged(each))) for each in loads_A] == [400, 0]


def test_the_forecast_holds_the_truth_and_narrows_when_the_load_is_known():
    today = discharge(known.drive_A(6000))
    blind, told = (asked(today, [2000.0], known_load=each)[:, 0] for each in (False, True))
    assert blind[1] < today.duration_s - 2000 < blind[2]
    assert told[2] - told[1] < blind[2] - blind[1]


def test_no_forecast_changes_with_the_rest_of_the_drive():
    today = discharge(known.drive_A(6000))
    later = today.time_s > 1002
    altered = replace(today, voltage_V=today.voltage_V - 0.2 * later, load_A=today.load_A + later)
    first, second = (asked(each, [400.0, 1002, 1500]) for each in (today, altered))
    assert (first[:, :2] == second[:, :2]).all() and first[0, 2] > second[0, 2]


def test_the_forecast_is_the_released_one_without_earlier_trips():
    past, soc = known.as_log(circuit, known.logged(known.drive_A(1500))), np.array([0.7, 0.68, 0.73])
    released = gauge.time_left(MODEL, past, past.time_s[-1:], soc[:, None], 3.1, futures=20)
    assert ahead.forecast(MODEL, past, soc, 3.1, futures=20) == pytest.approx(released[:, 0])


def test_the_rival_takes_its_mean_over_a_whole_round():
    load_A = np.tile(known.drive_A(300) + np.repeat([-1.0, 1.0], 150), 3)[:750]
    past = replace(known.as_log(circuit, known.logged(load_A)), voltage_V=np.full(750, 4.0))
    left_J = 3600 * 7 + 4 * load_A[1:].sum()
    assert ahead._by_energy(past, 7.0) == pytest.approx(left_J / (4 * 1.5))


def test_milestones_foresee_a_cell_more_worn_than_any_that_they_know():
    def worn(capacity_Ah, group="a"):
        return discharge(np.full(2000, -4.0), group, capacity_Ah=capacity_Ah)

    training = [worn(each, str(k % 3)) for k, each in enumerate(np.linspace(1.7, 2, 45))]
    today, at_s = worn(1.5), np.array([[500.0, 900]])
    left_s, lower_s, upper_s = ahead.steady_time_left(training, [today], at_s)
    clock_error_s = np.mean([each.duration_s for each in training]) - today.duration_s
    assert left_s == pytest.approx(today.duration_s - at_s, abs=0.2 * clock_error_s)
    assert (lower_s < left_s).all() and (left_s < upper_s).all()


def test_a_gain_counts_each_unit_once():
    found = ahead._gain(np.array([0.0, 2, 3, 5]), np.array(["a", "a", "b", "c"]))
    assert found == pytest.approx({"gain": 3, "gain_se": 2 / 3**0.5})


@pytest.mark.parametrize(
    ("code", "absent"),
    [
        ("from battnb.library import FuelGauge", ["torch", "matplotlib"]),
        ("import battnb.library.time_left", ["torch", "matplotlib", "battnb.library.fuel_gauge"]),
    ],
)
def test_an_import_stays_light(code, absent):
    check = f"{code}; import sys; assert not set({absent}) & set(sys.modules)"
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0
