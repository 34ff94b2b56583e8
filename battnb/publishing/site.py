"""Building the static site."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from battnb.errors import ChapterError, InputError
from battnb.paths import project_root
from battnb.publishing.reruns import rerun_all
from battnb.running.execution import without_colour
from battnb.running.staging import staged_folder
from battnb.study import markup
from battnb.workers.orphans import python_command

_LIST = ".battnb-files"


def build(
    out: Path, quick: bool = False, simulated: bool = False, rerun: bool = True, scheduler: str | None = None
) -> Path:
    """Rerun every chapter and render the site, with the reruns in `reruns/`. Returns the front page."""
    with staged_folder(out, marker=".buildinfo", check=_refuse_others_files) as site:
        reruns = site / "reruns"
        if rerun:
            rerun_all(reruns, out / "reruns", quick, simulated, scheduler)
        elif (out / "reruns").is_dir():
            shutil.copytree(out / "reruns", reruns)
        render(site, reruns)
        _keep_added_files(out.expanduser(), site)
    return out / "index.html"


def _files(folder: Path) -> set[str]:
    return {path.relative_to(folder).as_posix() for path in folder.rglob("*") if not path.is_dir()}


def _listed(site: Path) -> set[str] | None:
    """The files that its build wrote. Released sites have no such list."""
    try:
        return {*(site / _LIST).read_text(encoding="utf-8").splitlines(), _LIST}
    except FileNotFoundError:
        return None


def _refuse_others_files(old: Path, new: Path) -> None:
    ours = _listed(old)
    # Every site that Sphinx builds has the marker.
    if ours is None and any(old.iterdir()) and not (old / "_static" / markup.STYLE_SHEET.name).exists():
        raise InputError(f"{old} holds files that battnb did not write; choose a new or empty folder")
    if ours and (clashes := (_files(old) - ours) & (_listed(new) or set())):
        raise InputError(f"{old / min(clashes)} was not written by a build, so it is not replaced")


def _keep_added_files(old: Path, new: Path) -> None:
    """Such as the CNAME that a host wants. Without a list, those that the new site lacks."""
    written = _files(new)
    (new / _LIST).write_text("\n".join(sorted(written)), encoding="utf-8")
    for name in _files(old) - (_listed(old) or set()) - written:
        (new / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy2(old / name, new / name, follow_symlinks=False)


def render(site: Path, reruns: Path) -> None:
    print("Rendering the site", file=sys.stderr)
    with tempfile.TemporaryDirectory() as scratch:
        jupyter_book = python_command("from jupyter_book.cli.main import main; main()")
        options = ["--path-output", scratch, "--warningiserror", "--keep-going", "--quiet"]
        done = subprocess.run(
            [*jupyter_book, "build", str(project_root()), *options],
            env=os.environ | {"BATTNB_RERUNS": str(reruns), "PYTHONUTF8": "1", "NO_COLOR": "1"},
            capture_output=True,
            encoding="utf-8",
            errors="replace",
        )
        if done.returncode:
            raise ChapterError("the site did not build:\n" + _complaints(without_colour(done.stderr)))
        shutil.copytree(Path(scratch, "_build", "html"), site, dirs_exist_ok=True)


def _complaints(log: str) -> str:
    lines = [
        line
        for line in log.splitlines()
        if re.search(r"WARNING|ERROR|CRITICAL|^[\w.]+(Error|Exception): \S", line)
    ]
    text = "\n".join(lines or log.splitlines()[-15:]).replace(f"{project_root()}{os.sep}", "")
    # MyST-NB gives a place in a notebook as 10000 * cell + line.
    return re.sub(r"\.ipynb:(\d+)(\d{4}):", lambda place: f".ipynb: cell {place[1]}:", text)
