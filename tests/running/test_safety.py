"""Runs that are killed, lose their kernel, or share a folder."""

import os
import signal
import subprocess
import sys
import time

import psutil
import pytest
from conftest import ROOT, contents

from battnb.cli import main
from battnb.running.runs import Run
from battnb.running.staging import staged_folder

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="these tests send POSIX signals")

BUSY = """# %% tags=["parameters"]
quick: bool = False

# %%
import os, pathlib, time
import battnb

def work(folder):
    pathlib.Path(folder, str(os.getpid())).touch()
    time.sleep(300)

battnb.parallel(work, [(os.environ["BUSY"],)] * 2)
"""


def eventually(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.05)
    return condition()


def alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def write(target, text, **files):
    with staged_folder(target, "run.json", keep_others=True) as folder:
        for name, content in {"run.json": text, **files}.items():
            (folder / name).write_text(content)


@pytest.mark.slow
@pytest.mark.parametrize(
    "command, victim, how, status",
    [
        ("run", "command", "SIGTERM", 130),
        ("run", "group", "SIGINT", 130),
        ("run", "command", "SIGKILL", -9),
        ("run", "kernel", "SIGKILL", 1),
        ("build", "command", "SIGTERM", 130),
    ],
)
def test_a_stopped_run_leaves_the_last_output_and_no_process(project, tmp_path, command, victim, how, status):
    busy, out = tmp_path / "busy", tmp_path / "output" / "last"
    busy.mkdir()
    record = (ROOT / "tests" / "released" / "run_format_1" / "run.json").read_text(encoding="utf-8")
    write(out, record, **{".buildinfo": "", ".battnb-files": ""})
    before = contents(out)
    for name in ("toy", "twin"):
        (project / "notebooks" / f"{name}.py").write_text(BUSY)
    # Two pieces of work are busy either way: in two workers, or in two chapters side by side.
    arguments = ["run", "toy"] if command == "run" else ["build", "--quick"]
    started = psutil.Popen(
        [sys.executable, "-m", "battnb", *arguments, "--out", out],
        env=os.environ | {"BUSY": str(busy), "BATTNB_JOBS": "2"},
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job ignores it
    )
    family = []
    try:
        assert eventually(lambda: len(contents(busy)) == 2)
        family = started.children(recursive=True)
        assert {int(name) for name in contents(busy)} <= {process.pid for process in family}
        pid = {"command": started.pid, "group": -started.pid, "kernel": started.children()[0].pid}[victim]
        os.kill(pid, getattr(signal, how))
        error = started.communicate(timeout=60)[1]
        assert started.returncode == status
        assert eventually(lambda: not any(map(alive, family)), 30)
    finally:
        for process in filter(alive, [started, *family]):
            process.kill()
    lines = [line for line in error.splitlines() if "cell/s" not in line and "s/cell" not in line]
    lines = [line for line in lines if line.replace("\x1b[A", "").strip()]
    assert len(lines) == (0 if status < 0 else 1), error
    assert all(line.startswith("battnb: ") for line in lines)
    assert contents(out) == before
    if status < 0:
        assert list(out.parent.glob("*.partial"))
        write(out, "next")
    assert list(out.parent.iterdir()) == [out]


def test_the_next_run_recovers_output_from_a_swap_that_was_cut_short(tmp_path):
    out = tmp_path / "toy"
    write(out, "good", notes="mine")
    out.rename(tmp_path / ".toy.0123abcd.previous")
    (tmp_path / ".toy.0123abcd.partial").mkdir()
    with pytest.raises(ZeroDivisionError), staged_folder(out, "run.json", keep_others=True):
        raise ZeroDivisionError
    assert contents(out) == {"run.json": b"good", "notes": b"mine"}
    assert list(tmp_path.iterdir()) == [out]


def test_a_users_file_survives_a_kill_just_after_the_swap(tmp_path):
    out = tmp_path / "toy"
    write(out, "new")
    (tmp_path / ".toy.0123abcd.previous").mkdir()
    (tmp_path / ".toy.0123abcd.previous" / "notes").write_text("mine")
    write(out, "newer")
    assert contents(out) == {"run.json": b"newer", "notes": b"mine"}


def test_racing_writers_never_mix_their_files(tmp_path):
    out = tmp_path / "toy"
    write(out, "first", notes="mine")
    code = """import pathlib, sys
from battnb.running.staging import staged_folder
for _ in range(100):
    with staged_folder(pathlib.Path(sys.argv[1]), "run.json", keep_others=True) as folder:
        for name in ("run.json", "results.csv"):
            (folder / name).write_text(sys.argv[2])
"""
    writers = [subprocess.Popen([sys.executable, "-c", code, out, name]) for name in "abc"]
    assert [writer.wait() for writer in writers] == [0, 0, 0]
    found = contents(out)
    assert found["run.json"] == found["results.csv"] and found["notes"] == b"mine"
    assert list(tmp_path.iterdir()) == [out]


@pytest.mark.slow
def test_two_runs_at_once_leave_one_whole_output(project):
    command = [sys.executable, "-m", "battnb", "run", "toy", "-p", "offset"]
    both = [subprocess.Popen([*command, offset]) for offset in ("2", "4")]
    assert [run.wait() for run in both] == [0, 0]
    done = Run(project / "runs" / "toy")
    assert done.results.set_index("metric")["value"]["mae"] == 1.5 * done.record["parameters"]["offset"]
    assert list(done.folder.parent.iterdir()) == [done.folder]


def test_an_error_carries_no_colour_codes(project, capsys):
    (project / "notebooks" / "toy.py").write_text('# %%\nraise ValueError("\\033[31mred\\033[0m")\n')
    assert main(["run", "toy"]) == 1
    assert capsys.readouterr().err.endswith("raised ValueError: red\n")


@pytest.mark.parametrize(("deaths", "status"), [(1, 0), (2, 1)])
def test_a_kernel_that_dies_as_it_starts_is_started_once_more(project, tmp_path, monkeypatch, deaths, status):
    starts = tmp_path / "starts"
    (tmp_path / "sitecustomize.py").write_text(f"""import os, sys
if "ipykernel_launcher" in " ".join(sys.orig_argv):
    with open({str(starts)!r}, "a") as file:
        file.write("x")
    if os.path.getsize({str(starts)!r}) <= {deaths}:
        os._exit(1)
""")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    assert main(["run", "toy"]) == status
    assert starts.read_text() == "xx"
