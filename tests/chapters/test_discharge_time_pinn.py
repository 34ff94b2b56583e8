from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from known_circuits import as_log, drive_A, logged, true_model
from scipy import signal, stats

import battnb

pinn = battnb.methods("discharge_time_pinn")
gauge = battnb.methods("time_left")
torch.set_num_threads(1)

CIRCUIT = pinn.Circuit(
    2.0, np.array([0, 2.0]), np.array([3.0, 4.2]), 0.03, np.array([0.02, 0.04]), np.array([25, 200.0])
)


def steady(number, capacity_Ah=None, load_A=2.0):
    """A constant-current discharge with a knee, unevenly sampled."""
    rng = np.random.default_rng(number)
    total_s = 3600 * (capacity_Ah or rng.uniform(1.4, 2)) / load_A
    time_s = np.r_[0, np.sort(rng.uniform(0, total_s, 200)), total_s]
    voltage_V = 4 - 0.6 * time_s / total_s - 0.7 * (time_s / total_s) ** 12
    return pinn.Discharge(
        f"cell{number % 4}", f"cell{number % 4}", number, time_s, voltage_V, np.full(202, load_A)
    )


def drive(number, power_W=6.0, period_s=300):
    time_s = np.arange(0, 3600 * 6 / power_W)
    pattern = np.repeat(np.random.default_rng(number).normal(0, 1 + number / 5, period_s // 10), 10)
    load_A = (power_W + np.resize(pattern - pattern.mean(), len(time_s))) / 3.6
    return pinn.Discharge(f"d{number}", f"d{number}", 1, time_s, np.full(len(time_s), 3.6), load_A)


STEADY = [steady(number) for number in range(40)]
DRIVES = [drive(number, 4 + number) for number in range(4)]


def test_the_circuit_follows_its_closed_form():
    step_s = np.random.default_rng(0).uniform(2, 10, (1, 60))
    steps = pinn.Steps(step_s, np.full((1, 60), 3.0), np.zeros((1, 60)))
    time_s = step_s.cumsum()
    expected_V = (
        4.2
        - 0.6 * 3 * time_s / 3600
        - 0.09
        - 0.06 * -np.expm1(-time_s / 25)
        - 0.12 * -np.expm1(-time_s / 200)
    )
    states = pinn.simulate(CIRCUIT.rates, CIRCUIT, steps)[0, 0, 1:]
    assert CIRCUIT.voltage(states, torch.tensor(3.0)).numpy() == pytest.approx(expected_V, abs=2e-5)
    assert pinn.rc_response_A(steps, 25)[0] == pytest.approx(3 * -np.expm1(-time_s / 25))


def test_pulses_identify_the_circuit():
    load_A = np.repeat(np.random.default_rng(0).choice([0, 0, 1, 4.0], 100), 6)
    voltage_V = 4.2 - 0.6 * load_A.cumsum() * 10 / 3600 - 0.03 * load_A
    for r_ohm, keep in zip([0.02, 0.04], np.exp(-10 / np.array([15, 80])), strict=True):
        voltage_V -= signal.lfilter([r_ohm * (1 - keep)], [1, -keep], load_A)
    fitted = pinn.fit_circuit(
        pinn.Steps(np.full((1, 600), 10.0), load_A[None], voltage_V[None]), 10, prior_weight=1e-6
    )
    assert [fitted.r0_ohm, *fitted.r_ohm, *fitted.tau_s] == pytest.approx(
        [0.03, 0.02, 0.04, 15, 80], rel=0.03
    )


def test_a_batch_equals_one_at_a_time_and_the_current_drives_it():
    discharges = [steady(1), steady(2, load_A=3.0), DRIVES[2]]
    steps = pinn.coarsen(discharges, 100)
    assert len(set((steps.step_s > 0).sum(axis=1))) == 3
    networks = pinn.new_networks([0, 1], CIRCUIT, steps)
    with torch.no_grad():
        batch = pinn.simulate(networks, CIRCUIT, steps, 2)
        for row, each in enumerate(discharges):
            alone = pinn.simulate(pinn.one_of(networks, 1), CIRCUIT, pinn.coarsen([each], 100))[0, 0]
            assert batch[1, row, : len(alone)].numpy() == pytest.approx(alone.numpy(), abs=1e-5)
            assert batch[1, row, -1].numpy() == pytest.approx(alone[-1].numpy(), abs=1e-5)
        doubled = pinn.simulate(networks, CIRCUIT, replace(steps, load_A=2 * steps.load_A), 2)
    assert (doubled - batch)[:, :, -1].abs().amax(dim=-1).min() > 1e-3


def test_gradients_through_the_solver_match_the_closed_form():
    rate = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    step_s, load_A = torch.tensor([[0.1, 0.3, 0.2]]).double(), torch.tensor([[1.0, 2.0, 0.5]]).double()
    end = pinn.integrate(lambda h, i: -rate * i[..., None] * h, torch.ones(1, 1, 3).double(), step_s, load_A)
    end[0, 0, -1, 0].backward()
    assert rate.grad.item() == pytest.approx(-0.8 * np.exp(-0.3 * 0.8), rel=1e-4)


def test_only_the_printed_term_vanishes_with_the_step():
    networks = pinn.new_networks([0], CIRCUIT, pinn.coarsen(DRIVES[:1], 40))
    constant = [replace(DRIVES[0], load_A=np.full(len(DRIVES[0].time_s), 1.0))]
    with torch.no_grad():
        coarse, fine = (
            pinn.losses(networks, CIRCUIT, pinn.coarsen(constant, tick))[0] for tick in (200, 100)
        )
    assert (coarse / fine)[1:].numpy() == pytest.approx([4, 1], rel=0.15)


def test_training_fits_the_voltage():
    steps = pinn.coarsen([steady(n, 1.8) for n in range(4)], 300)
    _, curve = pinn.train([pinn.Recipe(imitate=False)], 0, pinn.fit_circuit(steps, 300), steps, epochs=20)
    assert curve[0].min() < curve[0][0] / 4


def test_the_statistics_agree_with_scipy():
    time_s, charge, v1, load = np.random.default_rng(0).normal(size=(4, 30))
    found = pinn.nine_statistics(time_s, charge, v1, load, np.arange(30) < 20)
    time_s, charge, v1, load = time_s[:20], charge[:20], v1[:20], load[:20]
    slopes = [stats.linregress(time_s, each).slope for each in (charge, v1)]
    lagged = np.correlate(charge - charge.mean(), charge - charge.mean(), "full")[19:21]
    expected = [v1.max(), charge.min(), load.mean(), load.std(), *slopes, lagged[1] / lagged[0]]
    assert found == pytest.approx([*expected, stats.skew(charge), stats.kurtosis(charge)], abs=1e-5)


def test_the_circuit_runs_to_empty_at_the_load_seen():
    training, test = [steady(n, 1.8) for n in range(3)], [steady(9, 1.8, load_A=2.0)]
    circuit = pinn.fit_circuit(pinn.coarsen(training, 80), 80)
    asked, ends = (
        pinn.ask(test, np.array([[30.0, 1000, 3000]]), 80),
        pinn.ask(training, pinn.durations_s(training), 80),
    )
    assert pinn.run_to_empty(circuit.rates, circuit, asked, ends, 80)[0] == pytest.approx(
        [3210, 2240, 240], abs=3
    )


def test_milestones_extrapolate_and_routines_find_the_period():
    worn, at_s = steady(99, capacity_Ah=1.2), np.array([[1000.0]])
    assert pinn.milestones(STEADY)([worn], at_s)[0, 0] == pytest.approx(2160 - 1000, abs=15)
    assert pinn.routine(DRIVES, 10000)([drive(7, power_W=12)], at_s)[0, 0] == pytest.approx(800, abs=15)
    assert pinn.clock(STEADY[:1])([worn], at_s)[0, 0] == STEADY[0].duration_s - 1000
    assert pinn.previous_cycle(STEADY)(STEADY[:9:4], np.zeros((3, 1)))[2, 0] == STEADY[4].duration_s


def test_no_group_is_on_both_sides_of_a_split():
    pairs = pinn.hold_out(STEADY, 3)
    assert sum(len(test) for _, test in pairs) == 40
    assert all(not {d.group for d in training} & {d.group for d in test} for training, test in pairs)


@pytest.mark.parametrize(
    "training, test", [(STEADY, steady(50)), (DRIVES, drive(9))], ids=["steady", "drive"]
)
def test_no_prediction_changes_with_the_rest_of_the_discharge(training, test):
    at_s = np.array([[50.0, 733.3]])
    later = test.time_s > 733.3
    altered = replace(
        test,
        time_s=np.where(later, 2 * test.time_s, test.time_s),
        voltage_V=test.voltage_V - 0.3 * later,
        load_A=test.load_A + later,
    )
    fits = [
        pinn.constant,
        pinn.clock,
        pinn.previous_cycle,
        pinn.energy,
        *pinn.candidates(training, 20).values(),
    ]
    with_intervals = [pinn.improve(training, 20, folds=2).predict, partial(gauge.steady_time_left, training)]
    for predictor in [fit(training) for fit in fits] + with_intervals:
        assert predictor([altered], at_s) == pytest.approx(predictor([test], at_s))

    methods = {
        "ecm": ("circuit", "run on"),
        "ode": ("n", "run on"),
        "hybrid": ("n", "trees"),
        "leak": ("n", "whole discharge"),
    }
    fold = partial(pinn.run_fold, tick_s=200, average=training is DRIVES, epochs=1, trees=20)
    found = fold(
        training, [test, altered], np.repeat(at_s, 2, axis=0), {"n": pinn.Recipe(True, 0.1)}, methods
    )
    for method in ("ecm", "ode", "hybrid"):
        assert found[method][1] == pytest.approx(found[method][0], abs=0.01)
    if training is STEADY:
        assert found["leak"][1] != pytest.approx(found["leak"][0], abs=0.01)


def test_discharges_deliver_their_cycles_capacity():
    tables = battnb.load("nasa", simulated=True)
    cell = tables.cell(tables.names[0])
    found_Ah = [each.charge_Ah[-1] for each in pinn.discharges_of(cell, every=40)]
    assert found_Ah == pytest.approx(cell.cycles["capacity_Ah"].dropna().to_numpy()[::40], abs=0.04)


def test_the_simple_baselines_at_a_constant_power():
    hour, at_s = drive(0, power_W=6), np.array([[600.0, 1800]])
    assert pinn.constant([hour])([hour], at_s)[0] == pytest.approx([1800, 1800], abs=1)
    assert pinn.energy([hour])([drive(1, power_W=9)], at_s)[0] == pytest.approx([1800, 600], abs=5)


def test_trees_answer_with_the_time_that_remains():
    same, at_s = [steady(n, 1.8) for n in range(3)], np.array([[500.0, 2500]])
    methods = {"hybrid": ("circuit", "trees")}
    found = pinn.run_fold(
        same[1:], same[:1], at_s, {"n": pinn.Recipe(False)}, methods, tick_s=400, epochs=1, trees=50
    )
    assert found["hybrid"] == pytest.approx(3240 - at_s, abs=100)
    assert pinn.raw_xgboost(same[1:], 50)(same[:1], at_s) == pytest.approx(3240 - at_s, abs=100)


def test_imitating_the_circuit_shrinks_the_circuit_term():
    steps = pinn.coarsen([steady(0, 1.8)], 200)
    circuit = pinn.fit_circuit(steps, 200)
    networks = pinn.new_networks([0, 0], circuit, steps)
    pinn.imitate_circuit(networks, circuit, steps, torch.tensor([True, False]), 200)
    with torch.no_grad():
        copied, untrained = pinn.losses(networks, circuit, steps)[:, 2]
        found_Ah = pinn.simulate(networks, circuit, steps, 2)[0, 0, -1, 0]
    assert copied < untrained / 20
    assert found_Ah.item() == pytest.approx(0, abs=0.3)


def test_improve_picks_the_better_candidate_and_covers_nine_tenths(monkeypatch):
    fits = {"constant": pinn.constant, "clock": pinn.clock}
    monkeypatch.setitem(pinn.improve.__globals__, "candidates", lambda *_: fits)
    discharges = [steady(number) for number in range(400)]
    model, test = pinn.improve(discharges[:200]), discharges[200:]
    at_s = pinn.durations_s(test) * pinn.STAGES
    actual_s, (_, lower_s, upper_s) = pinn.durations_s(test) - at_s, model.predict(test, at_s)
    assert model.choice == "clock"
    assert np.mean((lower_s <= actual_s) & (actual_s <= upper_s)) == pytest.approx(0.9, abs=0.05)


def test_the_gauges_steady_intervals_widen_for_few_cells():
    def held(groups):
        training = [replace(steady(n), group=str(n % groups)) for n in range(80)]
        at_s = pinn.durations_s(STEADY[:1]) * pinn.STAGES
        left_s, lower_s, upper_s = gauge.steady_time_left(training, [steady(500)], at_s)
        assert (
            (lower_s <= steady(500).duration_s - at_s) & (steady(500).duration_s - at_s <= upper_s)
        ).mean() >= 0.8
        return (upper_s - left_s).mean()

    assert held(3) > 1.5 * held(20)


def test_the_network_on_show_trains_as_the_stack_does():
    steps = pinn.coarsen([steady(n, 1.8) for n in range(3)], 400)
    circuit = pinn.fit_circuit(steps, 400)
    start, single = pinn.new_networks([5], circuit, steps), pinn.Network(1, 1, 1)
    single.input_unit, single.rate_unit = start.input_unit, start.rate_unit
    for layer, (weight, bias) in zip(single.layers[::2], start.layers, strict=True):
        layer.load_state_dict({"weight": weight[0].T, "bias": bias[0, 0]})
    pinn.train_one(single, circuit, steps, torch.tensor([1, 0.1, 0]), 2, seed=5)
    stack, curve = pinn.train([pinn.Recipe(False, 0.1)], 5, circuit, steps, 2)
    assert curve[0][2] < curve[0][0] / 2
    assert pinn.losses(single, circuit, steps).detach() == pytest.approx(
        pinn.losses(stack, circuit, steps).detach(), rel=0.02
    )


def test_stretches_of_a_pulsed_circuit_join_up_and_follow_the_sequels_voltage():
    sequel = gauge.circuit
    model = true_model(sequel)
    model = replace(model, r_ohm=model.r_ohm * (2 - model.soc))
    log = as_log(sequel, logged(np.r_[0, drive_A(400, mean_A=-2)]))
    steps = pinn.Steps(log.step_s[None, 1:], -log.current_A[None, 1:], model.voltage_V(log)[None, 1:])
    circuit = pinn.PulsedCircuit.of(model)
    pieces = pinn.stretches_of(steps, circuit, 100)
    found_V = circuit.voltage(
        pinn.simulate(circuit.rates, circuit, pieces)[0, :, 1:], pinn.tensor(pieces.load_A)
    )
    assert pieces.step_s.shape == (4, 100)
    assert found_V.ravel().numpy() == pytest.approx(steps.voltage_V[0], abs=0.002)


def test_importance_is_a_share_of_the_total_gain():
    features = np.random.default_rng(0).normal(size=(300, 3))
    forest = pinn.boosted_trees(features, features @ [3, 1, 0], trees=20)
    gains = np.array(list(forest.get_booster().get_score(importance_type="total_gain").values()))
    assert forest.feature_importances_ == pytest.approx(gains / gains.sum(), abs=1e-5)
