import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from conftest import needs
from filterpy.kalman import KalmanFilter

import battnb
from battnb.library import SupercapMonitor

pytestmark = pytest.mark.xdist_group("supercap_monitor")  # so that only one worker compiles it
watch = battnb.methods("supercap_monitor")
cap, Truth = watch.cap, watch.Truth
NEW = cap.Device()


def last(track):
    return [track.esr_ohm[-1, 0], track.capacitance_F[-1, 0]]


def sounds_s(log, device=NEW):
    return watch.alarm_s(log.time_s, watch.monitor(log, device), device)[0]


def when_new(truth, voltage_V):
    return cap.Device(*watch.true_values(truth, voltage_V)[::-1])


def test_the_simulated_device_follows_its_closed_forms():
    time_s, step_A = np.arange(3000) * 0.01, np.full(3000, 10.0)
    paired_V = watch.true_voltage(Truth(pairs=((0.3, 2.0),)), step_A, 0.01)
    assert paired_V == pytest.approx(2 + 10 * time_s / 380 + 0.028 * (1 - 0.3 * np.exp(-time_s / 2)))
    rise_V = watch.true_voltage(Truth(slope_per_V=0.2), step_A, 0.01)[-1] - 2.028
    assert 380 * (rise_V + 0.1 * rise_V**2) == pytest.approx(10 * time_s[-1], rel=1e-4)
    shared_V = watch.true_voltage(Truth(branches=((0.25, 1.0),)), step_A, 0.01)
    assert shared_V[-1] - shared_V[-101] == pytest.approx(10 / (1.25 * 380))
    assert watch.true_values(Truth(slope_per_V=0.1), 2.5) == pytest.approx((0.0028, 399), rel=1e-3)


def test_one_step_agrees_with_filterpy_and_a_held_state_stays_put():
    rng = np.random.default_rng(0)
    x, H, root = rng.normal(size=14), rng.normal(size=14), rng.normal(size=(14, 14))
    library = KalmanFilter(14, 1)
    library.x, library.P = x.copy(), root @ root.T
    library.update(H @ x + 0.7, R=0.3, H=H[None])
    ours, P = x.copy(), root @ root.T
    assert watch.seen_through(H, x, P) == pytest.approx((H @ x, H @ P @ H))
    watch.correct(ours, P, H, 0.3, 0.7, np.ones(14))
    assert ours == pytest.approx(library.x) and pytest.approx(library.P) == P
    ours, P = x.copy(), root @ root.T
    watch.correct(ours, P, H, 0.3, 0.7, 1.0 * (np.arange(14) < 2))
    assert (ours[2:] == x[2:]).all() and (P[2:, 2:] == pytest.approx((root @ root.T)[2:, 2:]))
    assert np.linalg.eigvalsh(P).min() > 0


@pytest.mark.parametrize("name", watch.TUNING)
def test_a_healthy_device_is_measured_and_raises_no_alarm(name):
    truth = watch.TUNING[name]
    log = watch.logged(truth, 777)
    device = cap.Device(truth.capacitance_F, truth.esr_ohm)
    track = watch.monitor(log, device)
    found = watch.scores(log, track, watch.true_values(truth, track.voltage_V))
    most = 6 if name == "all, fast cycles" else 2  # which never show the slope from 5 to 10 s
    assert found["c_rmse"] < most and found["c_coverage90"] > 85
    assert watch.alarm_s(log.time_s, track, device) == np.inf


@pytest.mark.parametrize("times", [(0.8, 1), (1, 2), (0.7, 1), (1, 3)])
def test_a_fault_is_caught_and_one_short_of_the_limit_is_not(times):
    new = when_new(watch.MIXED, 2.15)
    assert 5 <= sounds_s(watch.logged(watch.MIXED, 1, 1, 52.0, *times), new) - 52 < 10
    assert sounds_s(watch.logged(watch.MIXED, 1, 1, 52.0, 0.88, 1.6)) == np.inf


def test_a_doubled_esr_that_reads_low_under_fast_cycles_is_caught():
    truth = watch.TUNING["all, fast cycles"]
    new = when_new(truth, 2.0)
    logs = [watch.logged(truth, seed, 1, 50.0, 1, 2) for seed in range(1000, 1006)]
    tracks = [watch.monitor(log, new) for log in logs]
    assert min(track.esr_ohm[-1, 0] for track in tracks) < 1.9 * new.esr_ohm
    for log, track in zip(logs, tracks, strict=True):
        assert 50 < watch.alarm_s(log.time_s, track, new, c_limit=0) < 80


def driven(time_s, current_A, *worn, truth=Truth(), misread_A=0.0):  # noqa: B008
    volts = watch.true_voltage(truth, current_A, time_s[1], *worn)
    volts += np.random.default_rng(0).normal(0, 0.001, len(time_s))
    return cap.Log(time_s, current_A + misread_A, volts[:, None])


def with_and_without(log, **off):
    return [watch.monitor(log, NEW, settings=watch.Settings(**each)) for each in ({}, off)]


HOURS_S = np.arange(72_000) * 0.1


def test_the_wandering_states_follow_slow_ageing_and_a_drifting_offset():
    current_A, share = cap.square_wave_A(HOURS_S), HOURS_S / HOURS_S[-1]
    whole, stiff = with_and_without(driven(HOURS_S, current_A, 1 - 0.25 * share), wander_c=0)
    assert abs(last(whole)[1] / 285 - 1) < 0.005 and abs(last(stiff)[1] / 285 - 1) > 0.02
    tracks = with_and_without(driven(HOURS_S, current_A, 1, 1 + share), wander_r=0)
    whole, stiff = (np.abs(each.esr_ohm[600:, 0] / (1 + share[600:]) / 0.0028 - 1).mean() for each in tracks)
    assert 2 * whole < stiff
    whole, stiff = with_and_without(driven(HOURS_S, current_A, misread_A=0.5 * share), wander_offset=0)
    assert 2 * abs(last(whole)[1] - 380) < abs(last(stiff)[1] - 380)


def test_learning_the_noise_bears_a_sensor_far_worse_than_it_was_told():
    log = watch.logged(Truth(step_s=0.1, noise_V=0.005), 0)
    whole, deaf = (watch.scores(log, each, (0.0028, 380)) for each in with_and_without(log, noise_gain=0))
    assert 3 * whole["c_rmse"] < deaf["c_rmse"]


def test_the_parabola_follows_deep_cycles():
    truth = Truth(380, 0.0028, 0.9, 0.22, -0.06, period_s=60, load_s=300, step_s=0.1)
    whole, flat = with_and_without(watch.logged(truth, 0), curve=0)
    true_F = watch.true_values(truth, whole.voltage_V)[1]
    assert abs(last(whole)[1] / true_F - 1) < 0.005 < abs(last(flat)[1] / true_F - 1)


@pytest.mark.parametrize(
    ("truth", "worn", "off"),
    [
        (watch.TUNING["all, a light load"], (0.8, 1), "enough"),
        (
            Truth(step_s=1.0, period_s=61.7, load_s=400, noise_V=0.005, pairs=watch.PORES),
            (1, 3),
            "enough_at_steps",
        ),
    ],
)
def test_each_cusum_hastens_the_alarm(truth, worn, off):
    delays_s = []
    for seed in range(8):
        log = watch.logged(truth, seed, 1, 100.0, *worn)
        tracks = with_and_without(log, **{off: np.inf})
        new = when_new(truth, tracks[0].voltage_V)
        delays_s.append([watch.alarm_s(log.time_s, each, new)[0] - 100 for each in tracks])
    whole, without = np.mean(delays_s, axis=0)
    assert 0 < 1.2 * whole < without


def test_a_long_steady_charge_keeps_its_esr_and_still_shows_a_fault():
    time_s, big = HOURS_S[:6000], cap.Device(3800)
    current_A, truth = np.where(time_s < 60, cap.square_wave_A(time_s), 10.0), Truth(3800, start_V=1.0)
    noisy = driven(time_s, current_A, truth=truth, misread_A=np.random.default_rng(1).normal(0, 0.15, 6000))
    assert last(watch.monitor(noisy, big))[0] == pytest.approx(0.0028, rel=0.04)
    assert 400 < sounds_s(driven(time_s, current_A, 1, np.where(time_s < 400, 1, 3), truth=truth), big) < 410


def test_a_fault_that_changes_the_proportions_of_the_esr_is_caught():
    time_s = HOURS_S[:2000]
    sound, clogged = (
        driven(time_s, cap.square_wave_A(time_s), truth=each)
        for each in (Truth(), Truth(esr_ohm=0.0062, pairs=((0.55, 0.5),)))
    )
    log = replace(sound, voltage_V=np.where(time_s[:, None] < 100, sound.voltage_V, clogged.voltage_V))
    assert 100 < sounds_s(log) < 130


def test_the_robust_window_bears_the_spikes_that_upset_the_plain_one_and_knows_no_later_voltage():
    truth = Truth(pairs=((0.2, 0.35),), offset_A=0.3, step_s=0.05, spikes=0.01)
    log, guess, true = watch.logged(truth, 0), cap.Device(456, 0.002), watch.true_values(truth, 2)
    plain, robust = (watch._window(log, guess, 30, ridge) for ridge in (0, 0.01))
    errors = [watch.scores(log, each, true) for each in (robust, plain)]
    assert errors[0]["c_rmse"] < 1 and all(errors[0][key] < errors[1][key] for key in ("c_rmse", "esr_rmse"))
    altered = replace(log, voltage_V=log.voltage_V + 0.05 * (log.time_s[:, None] > 61))
    after = watch._window(altered, guess, 30, 0.01).capacitance_F
    assert (after[:1220] == robust.capacitance_F[:1220]).all() and after[1500] != robust.capacitance_F[1500]


def test_a_parabola_lets_the_window_follow_deep_cycles():
    truth = Truth(380, 0.0028, 0.9, 0.22, -0.06, period_s=60, load_s=300, step_s=0.1)
    log, guess, true = watch.logged(truth, 0), cap.Device(456, 0.002), watch.true_values(truth, 1.5)
    flat, curved = (
        watch.scores(log, watch._window(log, guess, 30, 0.01, at_V), true)["c_rmse"] for at_V in (0, 1.5)
    )
    assert 5 * curved < flat


def test_a_fault_that_passes_within_the_hold_raises_no_alarm():
    log = watch.logged(Truth(), 0)
    loose = (np.abs(log.time_s - 42) < 1.5) * 3 * 0.0028 * log.current_A
    assert sounds_s(replace(log, voltage_V=log.voltage_V + loose[:, None])) == np.inf


def test_size_changes_nothing():
    log = watch.logged(watch.MIXED, 0)
    big = cap.Log(log.time_s, 50 * log.current_A, 20 * log.voltage_V)
    found = watch.monitor(big, cap.Device(380 * 2.5, 0.0028 / 2.5, 0.02))
    assert np.multiply(last(found), [2.5, 0.4]) == pytest.approx(last(watch.monitor(log, NEW)), rel=1e-6)


def test_no_estimate_depends_on_a_later_voltage():
    log = watch.logged(Truth(), 0)
    altered = replace(log, voltage_V=log.voltage_V - 0.05 * (np.abs(log.time_s[:, None] - 61.1) < 1))
    before, after = (watch.monitor(each, NEW, 2.1).capacitance_F for each in (log, altered))
    assert (after[:6000] == before[:6000]).all() and after[6100] != before[6100]


def test_hours_of_a_noisy_offset_at_rest_change_nothing():
    log = watch.logged(Truth(step_s=0.1, rest_s=14_400, offset_A=0.25, noise_A=0.15), 0)
    seen = []
    track = watch.monitor(log, NEW, progress=seen.append)
    for values in (track.esr_ohm, track.capacitance_F):
        assert np.ptp(values[(log.time_s > 200) & (log.time_s < 14_400)]) == 0
    assert track.capacitance_F[-1] == pytest.approx(380, rel=0.01)
    assert abs(track.esr_ohm[-1] - 0.0028) < track.esr_sigma_ohm[-1] < 0.05 * 0.0028
    assert len(seen) == 2 and sum(seen) == len(log.time_s)


def test_a_log_that_begins_parked_with_a_large_offset_is_read_right():
    log, rest = watch.logged(Truth(step_s=0.1), 0), np.zeros(30_000)
    volts = np.r_[np.random.default_rng(0).normal(rest + 2, 0.001), log.voltage_V[:, 0]]
    parked = cap.Log(np.arange(31_000) * 0.1, np.r_[rest, log.current_A] + 1.25, volts[:, None])
    assert last(watch.monitor(parked, NEW)) == pytest.approx([0.0028, 380], rel=0.03)
    assert sounds_s(parked) == np.inf


def test_a_burst_does_not_blind_it_to_a_light_load():
    time_s = np.arange(6000) * 0.1
    current_A = np.where(time_s < 40, cap.square_wave_A(time_s), cap.square_wave_A(time_s, 60) / 30)
    volts = watch.true_voltage(Truth(), current_A, 0.1, np.where(time_s < 300, 1, 0.6))
    volts += np.random.default_rng(0).normal(0, 1e-4, 6000)
    assert 300 < sounds_s(cap.Log(time_s, current_A, volts[:, None])) < 360


def test_a_kilohertz_log_of_a_quick_pair_is_read_like_a_slow_one():
    truth = Truth(pairs=((0.1, 0.02), (0.16, 0.3)), noise_V=3e-4, step_s=0.001, load_s=40)
    found = watch.monitor(watch.logged(truth, 0), NEW)
    assert last(found) == pytest.approx(watch.true_values(truth, 2.1), rel=0.02)


def test_charge_that_flowed_in_a_gap_is_not_blamed_on_the_device():
    log = watch.logged(Truth(), 0)
    later = log.time_s > 42
    broken = cap.Log(log.time_s + 1e5 * later, log.current_A, log.voltage_V - 0.7 * later[:, None])
    assert watch.monitor(broken, NEW, 2.1).capacitance_F[4000:] == pytest.approx(380, rel=0.02)


def test_the_window_fit_is_exact_on_a_device_within_its_columns():
    truth = Truth(pairs=((0.2, 0.3), (0.1, 2.0)), offset_A=0.3, late=1, noise_V=0)
    found = watch.window_fit(watch.logged(truth, 0), NEW)
    assert last(found) == pytest.approx(
        [0.0028 * (1 - 0.2 * np.exp(-1 / 0.3) - 0.1 * np.exp(-0.5)), 380], rel=0.02
    )


def test_bad_input_is_named():
    log = watch.logged(Truth(load_s=1), 0)
    for bad, message in [
        (replace(log, current_A=0 * log.current_A), "current is zero"),
        (replace(log, voltage_V=np.nan * log.voltage_V), "must be a number"),
        (replace(log, time_s=log.time_s[::-1]), "order of time"),
    ]:
        with pytest.raises(battnb.InputError, match=message):
            watch.monitor(bad, NEW)


@needs("supercap")
def test_the_measured_cells_agree_with_the_bench_and_raise_no_alarm():
    tables, rated = battnb.load("supercap"), cap.Device(25.0, 0.025)
    for name in tables.names:
        log = cap.discharge_log(tables.cell(name).samples)
        track, early, late = watch.on_discharge(log, rated, 3.0)
        esr_ohm, capacitance_F = cap.two_point(log, 3.0)
        assert track.esr_ohm[early, 0] == pytest.approx(esr_ohm, rel=0.1)
        assert track.capacitance_F[late, 0] == pytest.approx(capacitance_F, rel=0.05)
        assert watch.alarm_s(log.time_s, track, rated) == np.inf


def frame(time_s, voltage_V, current_A):
    return pd.DataFrame({"time_s": time_s, "voltage_V": np.ravel(voltage_V), "current_A": current_A})


def simulated(truth, *fault):
    log = watch.logged(truth, 5, 1, *fault)
    return frame(log.time_s, log.voltage_V, log.current_A)


def ends(answer):
    return answer.table.groupby(["subject", "quantity"])["predicted"].last()


def stepped(live, log):
    return [live.step(*sample) for sample in log.to_numpy()]


def test_a_parked_device_is_not_misread_and_a_worn_one_needs_its_ratings():
    time_s = np.arange(9000) * 0.1
    current_A = np.where(time_s % 20 < 9.99, 100.0, -100.0) * (time_s < 120)
    worn = frame(
        time_s, 2 + np.r_[0, current_A[:-1].cumsum()] * 0.1 / 2100 + 0.00087 * current_A, current_A + 0.3
    )
    ramp_V = 2.7 - np.abs(time_s % 360 - 180) * 0.015
    sweep = frame(time_s, ramp_V, np.gradient(ramp_V, 0.1) * (1 + 0.3 * ramp_V))
    answer = SupercapMonitor().predict({"worn": worn, "sweep": sweep})
    assert ends(answer)["worn"].to_dict() == pytest.approx({"capacitance": 2100, "esr": 0.87}, rel=0.01)
    assert (
        "cannot be judged without rated values" in answer.sentence and "is a voltage sweep" in answer.sentence
    )
    assert len(answer.table.query("subject == 'worn'")) == 2 * 5000
    assert ends(SupercapMonitor(3000, 0.00029).predict(worn))["cell", "alarm_time"] < 30


def test_awkward_sensors_are_put_in_step():
    time_s = np.arange(3000) * 0.1
    current_A = np.where(time_s % 17 < 8.45, 5.0, -5.0)
    noisy_V = (
        1.5 + np.r_[0, current_A[:-1].cumsum()] * 0.1 / 100 + np.random.default_rng(0).normal(0, 3e-4, 3000)
    )
    answer = SupercapMonitor().predict(
        {
            "late": frame(time_s, noisy_V + 0.012 * current_A, np.r_[[5.0] * 5, current_A[:-5]]),
            "stale": frame(time_s, np.repeat((noisy_V + 0.012 * current_A)[::4], 4), current_A),
            "failing": frame(time_s, noisy_V + np.where(time_s < 100, 0.012, 0.048) * current_A, current_A),
        }
    )
    found = ends(answer).unstack()
    assert found["capacitance"].to_numpy() == pytest.approx(100, rel=0.02)
    assert list(found["alarm_time"].dropna().index) == ["failing"]
    assert found["esr"][["late", "failing"]].tolist() == pytest.approx([12, 48], rel=0.1)
    assert "5 samples late" in str(answer) and "refreshed less often" in str(answer)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"rated_esr_ohm": 2.8}, "is that in mΩ\\? Give it in Ω, as 0.0028"),
        ({"rated_esr_ohm": 2.8e-6}, "rated_esr_ohm is 2.8e-06, but the ESR"),
        ({"rated_F": 380_000}, "is that in mF"),
        ({"rated_F": 0.38}, "rated_F is 0.38, but the capacitance"),
        ({"rated_F": 25}, "another cell"),
        ({"reference_V": 2000}, "is that in mV"),
        ({"noise_V": 1}, "noise_V is 1"),
    ],
)
def test_a_setting_far_off_the_log_is_questioned(settings, message):
    log = simulated(Truth(step_s=0.1))
    for use in (SupercapMonitor.predict, stepped):
        with pytest.raises(battnb.InputError, match=message):
            use(SupercapMonitor(**settings), log)


def test_a_ruined_device_sounds_the_alarm_and_a_far_better_one_is_not_called_healthy():
    log = simulated(Truth(step_s=0.1))
    assert "ALARM" in SupercapMonitor(3800, 0.0028 / 50).predict(log).sentence
    assert "too good to be true" in SupercapMonitor(380, 0.028).predict(log).sentence


@pytest.mark.parametrize("name", ["1200 F in a tram, 1 Hz", "650 F, pulses, 1 Hz"])
def test_a_log_too_slow_to_show_a_doubled_esr_is_not_called_healthy(name):
    truth = watch.UNSEEN[name]
    answer = SupercapMonitor(truth.capacitance_F, truth.esr_ohm).predict(simulated(truth, 0, 1, 2))
    assert "cannot judge the ESR" in answer.sentence


def test_the_retired_trial_still_runs():
    found = watch.trial(Truth(step_s=0.1), {"improved": {}}, 1, 1)
    assert found["window_fit", "c_rmse"] < 2 and 5 <= found["fault", "esr_up"] < 10


def test_a_battery_is_called_one():
    battery = simulated(Truth(7200, 0.05, 3.7, peak_A=2, step_s=1.0, period_s=200, load_s=2000))
    assert "looks like a battery" in SupercapMonitor().predict(battery).sentence


@pytest.mark.parametrize("rated", [False, True])
@pytest.mark.parametrize("worn", [(1, 1), (0.7, 1), (1, 3)])
@pytest.mark.parametrize("name", ["all at once", "all, random pulses", "25 F, deep cycles, 50 Hz"])
def test_steps_agree_with_predict(name, worn, rated):
    truth = (watch.TUNING | watch.UNSEEN)[name]
    log = simulated(truth, 0.6 * truth.load_s, *worn)
    live = SupercapMonitor(*watch.true_values(truth, log["voltage_V"].mean())[::-1] if rated else ())
    statuses, whole = stepped(live, log), ends(live.predict(log))["cell"]
    assert np.isnan(statuses[0].esr.predicted) and statuses[-1].alarm == (worn != (1, 1))
    assert statuses[-1].capacitance.predicted == pytest.approx(whole["capacitance"], rel=0.005)
    assert statuses[-1].esr.predicted == pytest.approx(whole["esr"], rel=0.01)
    assert statuses[-1].alarm_time == pytest.approx(whole.get("alarm_time"), abs=2)


def test_a_live_monitor_waits_out_a_park_keeps_its_size_and_survives_a_pickle():
    rng, log = np.random.default_rng(0), simulated(Truth(step_s=0.1, load_s=600, offset_A=0.25))
    parked = frame(np.arange(-3000, 0) * 0.1, rng.normal(2, 0.001, 3000), rng.normal(0.25, 0.05, 3000))
    live, sizes = SupercapMonitor(380, 0.0028), []
    assert np.isnan(stepped(live, parked)[-1].capacitance.predicted)
    for part in (log[:2000], log[2000:5000]):
        stepped(live, part)
        sizes.append(len(pickle.dumps(live)))
    last = stepped(pickle.loads(pickle.dumps(live)), log[5000:])[-1]
    assert sizes[1] <= 1.001 * sizes[0] and last == stepped(live, log[5000:])[-1]
    assert last.capacitance.lower < 380 < last.capacitance.upper and not last.alarm


def test_a_live_monitor_sets_its_units_afresh_for_a_much_heavier_load():
    time_s = np.arange(3000) * 0.1
    current_A = cap.square_wave_A(time_s, 20) * np.where(time_s < 100, 0.04, 1)
    volts = watch.true_voltage(Truth(), current_A, 0.1) + np.random.default_rng(0).normal(0, 1e-4, 3000)
    statuses = stepped(SupercapMonitor(380, 0.0028), frame(time_s, volts, current_A))
    assert [each.capacitance.predicted for each in (statuses[990], statuses[-1])] == pytest.approx(
        [380] * 2, rel=0.02
    )
    assert not statuses[-1].alarm


@pytest.mark.parametrize("ratings", [(), (380, 0.0028)])
def test_a_short_circuit_sounds_the_alarm(ratings):
    log = simulated(Truth(step_s=0.1, load_s=400))
    log.loc[1500:, "voltage_V"] = np.random.default_rng(0).normal(0.2, 0.001, 2500)
    answer, status = SupercapMonitor(*ratings).predict(log), stepped(SupercapMonitor(*ratings), log)[-1]
    assert "stopped following the current" in answer.sentence and answer.table["lower"].min() >= 0
    assert 150 < ends(answer)["cell", "alarm_time"] < 250 and 150 < status.alarm_time < 250


def test_an_overload_reading_is_refused_and_a_refused_rating_stays_refused():
    log, live = simulated(Truth(step_s=0.1)), SupercapMonitor(380, 0.0028)
    stepped(live, log[:500])
    with pytest.raises(battnb.InputError, match="three possible numbers"):
        live.step(50, 9.9e37, 25)
    assert stepped(live, log[500:]) == stepped(SupercapMonitor(380, 0.0028), log)[500:]
    live = SupercapMonitor(380, 2.8)
    for part in (log[:500], log[500:501]):
        with pytest.raises(battnb.InputError, match="is that in mΩ"):
            stepped(live, part)
