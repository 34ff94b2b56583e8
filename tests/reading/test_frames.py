"""DataFrames, batches with a bad file in them, and thermometers that fail."""

import numpy as np
import pandas as pd
import pytest
from known_logs import cycling, exported

import battnb

LOG = exported(cycling([2.0, 1.9, 1.8]))
OURS = battnb.read(LOG).samples[["time_s", "voltage_V", "current_A"]]
START = pd.Timestamp("2024-03-01 08:00")
ELAPSED = pd.to_timedelta(OURS["time_s"].to_numpy(), unit="s")


def capacities(data, **options):
    return battnb.read(data, **options).cycles["capacity_Ah"].tolist()


@pytest.mark.parametrize(
    "frame",
    [
        OURS,
        OURS.set_index("time_s"),
        OURS.set_index("time_s", drop=False),
        OURS.drop(columns="time_s").set_axis(START + ELAPSED),
        OURS.drop(columns="time_s").set_axis(ELAPSED),
        OURS.assign(time_s=ELAPSED),
        OURS.set_axis(np.arange(len(OURS))[::-1] % 7),
        OURS.astype(str),
        OURS.astype(object),
        OURS.astype("Float64").assign(note=pd.NA),
        OURS.assign(current_A=-OURS["current_A"]),
        OURS.assign(current_A=1000 * OURS["current_A"]).rename(columns={"current_A": "I (mA)"}),
        battnb.read(LOG).samples,
        battnb.read(LOG).cycles[["cycle", "capacity_Ah"]],
    ],
)
def test_a_frame_reads_like_its_file_and_is_not_changed(frame, save):
    before = frame.copy()
    assert capacities(frame) == pytest.approx(capacities(save(LOG)))
    assert battnb.read(frame).names == ["cell"] and frame.equals(before)


def test_cells_are_named_by_a_dict_a_list_or_a_column(save):
    other = exported(cycling([1.5, 1.4]))
    assert battnb.read({"a/b.1": LOG, 7: save(other)}).names == ["a/b.1", "7"]
    assert battnb.read([LOG, other]).names == ["cell_1", "cell_2"]
    assert battnb.read(pd.concat([LOG.assign(cell="A"), other.assign(cell="B")])).names == ["A", "B"]
    assert capacities([OURS[:200], OURS[200:]], join=True) == pytest.approx(capacities(OURS), rel=0.01)


def test_our_own_name_settles_a_sign_that_the_log_cannot():
    steady = pd.DataFrame({"time_s": np.arange(100.0), "voltage_V": 3.3, "current_A": -1.0})
    assert set(battnb.read(steady).samples["current_A"]) == {-1}
    with pytest.raises(battnb.InputError, match="--sign"):
        battnb.read(steady.rename(columns={"current_A": "Current (A)"}))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (pd.DataFrame(), "cell: it has no rows"),
        (pd.DataFrame(OURS.to_numpy()), "no header"),
        (OURS.rename(columns={"current_A": "Current"}), "cannot tell the unit of 'Current'"),
        (pd.concat([OURS, 2 * OURS["voltage_V"]], axis=1), "both named 'voltage_V'"),
        (OURS["voltage_V"], "cannot read a Series"),
        (OURS.to_numpy(), "cannot read a ndarray"),
        (None, "cannot read a NoneType"),
        ({}, "no file was given"),
    ],
)
def test_a_bad_frame_is_refused_with_its_cause(data, message):
    with pytest.raises(battnb.InputError, match=message):
        battnb.read(data)


def test_a_batch_goes_on_only_if_asked_and_never_with_a_life_in_part(save):
    folder = save(LOG, "cells/good.csv").parent
    save(OURS.rename(columns={"current_A": "Current"}), "cells/vague.csv")
    save(b"\x1f\x8b broken", "cells/broken.csv.gz")
    tables = battnb.read(folder, keep_going=True)
    left_out = " ".join(note for note in tables.notes if note.startswith("Warning: left out"))
    assert tables.names == ["good"] and "vague.csv" in left_out and "broken.csv.gz" in left_out
    for options in ({}, {"keep_going": True, "join": True}):
        with pytest.raises(battnb.InputError):
            battnb.read(folder, **options)


ROWS = np.arange(len(OURS))
WARMING_C = 24 + np.sin(ROWS / 9).round(2)


@pytest.mark.parametrize("sound_C", [WARMING_C, np.full(len(ROWS), 25.0)], ids=["a sensor", "a set point"])
@pytest.mark.parametrize("failed", [ROWS > 40, (ROWS > 40) & (ROWS < 60), ROWS == 50, ROWS < 30])
@pytest.mark.parametrize("reads_C", [-999, 6553.5, -127, 85, -40])
def test_a_failed_thermometer_leaves_the_temperature_unknown(sound_C, failed, reads_C):
    tables = battnb.read(OURS.assign(temperature_C=np.where(failed, reads_C, sound_C)))
    assert tables.samples["temperature_C"].isna().tolist() == failed.tolist()
    assert sum("thermometer seems to fail" in note for note in tables.notes) == 1


@pytest.mark.parametrize(
    "true_C",
    [
        np.where(ROWS < 100, 25.0, 45),
        np.where(ROWS < 100, WARMING_C, WARMING_C - 45),
        np.linspace(25, 400, len(ROWS)),
    ],
    ids=["a new set point", "a move to a cold chamber", "a runaway"],
)
def test_a_real_change_of_temperature_stays(true_C):
    assert battnb.read(OURS.assign(temperature_C=true_C)).samples["temperature_C"].tolist() == true_C.tolist()
