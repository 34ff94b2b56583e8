"""The package as a user installs it, away from the checkout. Dependencies are borrowed, so no network."""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
import venv
import zipfile
from importlib import metadata
from pathlib import Path

import pytest
from conftest import ROOT, slow
from known_answers import write_examples
from packaging.requirements import Requirement

from battnb.paths import BUNDLED
from battnb.running import chapters
from battnb.study import results

pytestmark = slow("install")


def call(*command, cwd, status=0):
    inherited = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(("BATTNB_", "GIT_", "PYTHONPATH"))
    }
    env = inherited | {
        "BATTNB_DATA": str(cwd / "no-data"),
        "BATTNB_CACHE": str(cwd / "cache"),
        "PYTHONUTF8": "1",
    }
    done = subprocess.run(command, cwd=cwd, env=env, capture_output=True, encoding="utf-8", errors="replace")
    assert done.returncode == status, done.stdout + done.stderr
    return (done.stdout + done.stderr if status else done.stdout).strip()


def needed_by(requirements):
    lines = (ROOT / requirements).read_text().splitlines()
    wanted, found = [Requirement(line) for line in lines if not line.startswith("#")], {}
    for each in wanted:
        if not each.marker or each.marker.evaluate({"extra": ""}):
            package = metadata.distribution(each.name)
            if package.name not in found:
                found[package.name] = package
                wanted += map(Requirement, package.requires or [])
    return list(found.values())


class Installation:
    def __init__(self, folder, requirement, requirements="requirements.txt"):
        home = folder / ".venv"  # the usual name, and one that `exclude_patterns` matches
        venv.create(home, symlinks=os.name != "nt")
        places = sysconfig.get_paths("venv", vars={"base": home, "platbase": home})
        self.python, self.battnb = (Path(places["scripts"], name) for name in ("python", "battnb"))
        self.package = Path(places["purelib"], "battnb")
        # A folder named in a .pth file has its own .pth files ignored, and with them the checkout.
        borrowed = {sysconfig.get_path("purelib"), sysconfig.get_path("platlib")}
        Path(places["purelib"], "borrowed.pth").write_text("\n".join(borrowed))
        offline = ["--no-deps", "--no-build-isolation", "--no-index", "--no-cache-dir", "--ignore-installed"]
        call(self.python, "-m", "pip", "install", *offline, requirement, cwd=folder)
        self.as_installed = self.contents()
        self.borrow_only(requirements)

    def borrow_only(self, requirements):
        """From now on, it sees only what this file asks for, and what that depends on."""
        (links := self.package.parent.with_name("borrowed")).mkdir()
        self.borrowed = needed_by(requirements)
        for package in self.borrowed:
            for top in {file.parts[0] for file in package.files} - {"..", "__pycache__"}:
                if not (links / top).exists():
                    (links / top).symlink_to(package.locate_file(top))
        self.package.with_name("borrowed.pth").write_text(str(links))

    def contents(self):
        paths = (path for path in self.package.rglob("*") if "__pycache__" not in path.parts)
        return {path: path.is_file() and path.read_bytes() for path in paths}


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A copy of the working tree, so that uncommitted edits are tested too."""
    copy = tmp_path_factory.mktemp("source")
    for name in ("battnb", "pyproject.toml", "README.md", "LICENSE", ".gitignore", *BUNDLED):
        (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, copy / name)
    for path in (copy / "battnb" / "library").glob("*.py"):  # as in a fresh clone
        if path.name != "__init__.py":
            path.unlink()
    return copy


@pytest.fixture(scope="module")
def built(source, tmp_path_factory):
    folder = tmp_path_factory.mktemp("built")
    # By way of the source distribution, which checks that too.
    call(sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, source, cwd=folder)
    return next(folder.glob("*.whl"))


@pytest.fixture(scope="module")
def wheel(built, tmp_path_factory):
    return Installation(tmp_path_factory.mktemp("wheel"), built)


@pytest.fixture(scope="module")
def light(built, tmp_path_factory):
    return Installation(tmp_path_factory.mktemp("light"), built, "requirements-light.txt")


@pytest.fixture(scope="module")
def git(source, tmp_path_factory):
    if not shutil.which("git"):
        pytest.skip("git is not on PATH")
    settings = ["-c", "user.name=Test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false"]
    for step in (["init"], ["add", "."], ["commit", "-m", "The book"]):
        call("git", *settings, *step, cwd=source)
    return Installation(tmp_path_factory.mktemp("git"), f"git+{source.as_uri()}")


@pytest.fixture(params=["wheel", "git"])
def installed(request):
    return request.getfixturevalue(request.param)


def test_methods_come_from_the_installed_copy(installed, tmp_path):
    script = (
        "import battnb.paths; print(battnb.paths.project_root());"
        "print(battnb.methods('soh_narx').drift([100, 99, 98], 2))"
    )
    root, forecast = call(installed.python, "-c", script, cwd=tmp_path).splitlines()
    assert Path(root).samefile(installed.package / "_project")
    assert float(forecast) == 96
    assert installed.contents() == installed.as_installed


def test_a_chapter_runs(installed, tmp_path):
    call(installed.battnb, "run", "own_data", "--quick", "--simulated", cwd=tmp_path)
    assert set(results.read(tmp_path / "runs/own_data/results.csv")["data"]) == {"stand-in"}
    assert installed.contents() == installed.as_installed


def test_the_shipped_model_works_and_a_classs_model_is_applied(installed, tmp_path):
    write_examples(tmp_path)
    script = """from battnb.library import LifeForecaster
print(*LifeForecaster().predict("today.csv").table.loc[0, ["lower", "upper"]])
LifeForecaster().fit("aged_cells").save("life.json")"""
    lower, upper = map(float, call(installed.python, "-c", script, cwd=tmp_path).split())
    assert lower < 1000 < upper
    call(
        installed.battnb, "run", "life_forecast", "--data", "today.csv", "--model", "life.json", cwd=tmp_path
    )
    values = results.read(tmp_path / "runs/life_forecast/results.csv").set_index("metric")["value"]
    assert values["end_of_life"] == pytest.approx(1000, rel=0.1)
    assert installed.contents() == installed.as_installed


def test_mypy_checks_a_users_script_before_anything_is_imported(built, tmp_path):
    lines = {
        "from battnb.library import Circuit, FuelGauge, LifeForecaster, life_forecast, soh_narx": "",
        "life: str = LifeForecaster(rated_Ah=1.1).fit('aged/').predict({'a': 'a.csv'}).sentence": "",
        "soc: float = FuelGauge(Circuit().fit(['a.csv'])).step(0, 3.7, -1).lower": "",
        "life_forecast.fitt(1).nonsense": "attr-defined",
        "soh_narx.nonsense": "attr-defined",
        "LifeForecaster().predict('a.csv').nonsense": "attr-defined",
        "LifeForecaster(rated_Ah='1.1')": "arg-type",
        "FuelGauge(LifeForecaster())": "arg-type",
        "from battnb.library import Forecaster": "attr-defined",
    }
    (tmp_path / "script.py").write_text("\n".join(lines))
    python = Installation(tmp_path, built, "requirements-light.txt").python
    said = call(
        sys.executable, "-m", "mypy", "--python-executable", python, "script.py", cwd=tmp_path, status=1
    )
    found = re.findall(r"^(\S+):(\d+): error: .*\[(.*)\]$", said, re.MULTILINE)
    assert found == [
        ("script.py", str(number), code) for number, code in enumerate(lines.values(), 1) if code
    ]


def test_a_light_install_is_small_and_answers(light, tmp_path):
    files = [Path(file.locate()) for package in light.borrowed for file in package.files]
    assert sum(path.stat().st_size for path in files if path.exists()) < 0.4e9
    write_examples(tmp_path)
    page = (ROOT / "book" / "manual" / "library.md").read_text(encoding="utf-8")
    examples = [each for each in re.findall(r"```python\n(.*?)```", page, re.DOTALL) if "monitor" not in each]
    assert "minutes left" in call(light.python, "-c", "\n".join(examples), cwd=tmp_path)
    assert "600 with a capacity" in call(light.battnb, "inspect", "today.csv", cwd=tmp_path)


def test_a_light_install_says_what_else_to_install(light, tmp_path):
    for arguments in (["run", "life_forecast", "--data", "."], ["build"], ["lab", "labs"], ["verify"]):
        (line,) = call(light.battnb, *arguments, cwd=tmp_path, status=2).splitlines()
        assert "which is not installed" in line and "without --no-deps" in line
    said = call(light.python, "-c", "from battnb.library import SupercapMonitor", cwd=tmp_path, status=1)
    assert "Run `pip install numba`" in said


def test_the_book_is_built_without_the_test_tools():
    names = {package.name.lower() for package in needed_by("requirements.txt")}
    assert "torch" in names and not names & {"pytest", "mypy", "ruff", "playwright", "dask", "pyarrow"}


def test_the_site_renders(installed, tmp_path):
    call(installed.battnb, "build", "--no-run", cwd=tmp_path)
    for chapter in chapters.all_chapters():
        assert (tmp_path / f"_build/html/book/chapters/{chapter.name}.html").is_file()
    assert (tmp_path / "_build/html/_static/battnb.css").is_file()
    assert installed.contents() == installed.as_installed


def test_the_wheel_reruns_the_whole_book(wheel, tmp_path):
    call(wheel.battnb, "build", "--quick", "--simulated", cwd=tmp_path)
    reports = (tmp_path / "_build/html/reruns").glob("*/report.html")
    assert {path.parent.name for path in reports} == {
        each.name for each in chapters.all_chapters() if not each.timed
    }
    assert wheel.contents() == wheel.as_installed


def test_an_editable_install_writes_the_library_and_holds_no_copy_of_the_book(source, tmp_path):
    script = "import sys, hatchling.build; print(hatchling.build.build_editable(sys.argv[1]))"
    with zipfile.ZipFile(tmp_path / call(sys.executable, "-c", script, tmp_path, cwd=source)) as built:
        (pointer,) = (name for name in built.namelist() if ".dist-info/" not in name)
        assert source.samefile(built.read(pointer).decode().strip())
    assert "class Circuit" in (source / "battnb" / "library" / "circuit_fit.py").read_text(encoding="utf-8")
