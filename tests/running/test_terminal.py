"""The command in a process of its own: one line for bad input, and never a traceback."""

import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="these tests use /dev/full and ulimit")
SUMMARY = "Cycle,Capacity (Ah)\n1,2\n2,1.99\n3,1.98\n"


def command(*arguments, stdout=subprocess.PIPE, preexec_fn=None, **variables):
    return subprocess.run(
        [sys.executable, "-m", "battnb", *map(str, arguments)],
        stdout=stdout,
        stderr=subprocess.PIPE,
        env=os.environ | variables,
        preexec_fn=preexec_fn,
        encoding="latin-1",
    )


def refusal(done):
    (line,) = done.stderr.splitlines()
    assert done.returncode == 2 and line.startswith("battnb: ")
    return line


@pytest.mark.parametrize(("content", "message"), [("", "it is empty"), ("1,2,3\n4,5,6\n", "no header")])
def test_a_file_with_no_data_is_bad_input(save, tmp_path, content, message):
    assert message in refusal(
        command("run", "life_forecast", "--data", save(content), "--out", tmp_path / "out")
    )
    assert not (tmp_path / "out").exists()


def test_a_closed_pipe_is_passed_over_in_silence(save):
    read_end, write_end = os.pipe()
    os.close(read_end)
    done = command("inspect", save(SUMMARY), stdout=write_end)
    os.close(write_end)
    assert (done.returncode, done.stderr) == (141, "")


def test_output_to_a_full_disk_gets_one_line(save):
    with open("/dev/full", "w") as full:
        assert "No space left" in refusal(command("inspect", save(SUMMARY), stdout=full))


@pytest.mark.parametrize("chapter_fills_it", [False, True])
def test_a_run_that_cannot_write_its_files_gets_one_line(project, chapter_fills_it):
    import resource

    def limited():
        resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, 200_000))

    source = project / "notebooks" / "toy.py"
    large = (
        "study.save(__import__('pandas').DataFrame({'a': range(99_999)}), 'a.csv')"
        if chapter_fills_it
        else "print('a' * 300_000)"
    )
    source.write_text(source.read_text().replace("study.quote(", f"{large}\nstudy.quote("))
    assert "File too large" in refusal(command("run", "toy", preexec_fn=limited))
    assert list((project / "runs").iterdir()) == []


def test_a_console_that_cannot_show_a_name_shows_the_rest(save, tmp_path):
    narrow = {"PYTHONIOENCODING": "cp1252:strict", "BATTNB_DATA": str(tmp_path / "电池")}
    for arguments in (["data"], ["inspect", save(SUMMARY, "电池.csv")]):
        done = command(*arguments, **narrow)
        assert (done.returncode, done.stderr) == (0, "") and "??" in done.stdout
