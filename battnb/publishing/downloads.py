"""The package and its source as files for the site to hand over. No build tool is needed, nor the network."""

import base64
import hashlib
import zipfile
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path

from battnb.paths import BUNDLED, files_in, own_project

SOURCE, LABS = "battnb-source.zip", "battnb-labs.zip"
_PACKAGE = Path(__file__).resolve().parents[1]
_BESIDE = "README.md LICENSE Makefile pyproject.toml requirements*.txt tests"  # in a checkout only


def wheel_name() -> str:
    return f"battnb-{metadata.version('battnb')}-py3-none-any.whl"


def _files(folder: Path, *patterns: str) -> dict[str, bytes]:
    return {path.as_posix(): (folder / path).read_bytes() for path in files_in(folder, *patterns)}


def wheel() -> dict[str, bytes]:
    """Its members: the package with the book inside, and what pip must know of it."""
    members, book = _files(_PACKAGE.parent, "battnb"), _files(own_project(), *BUNDLED)
    members |= {f"battnb/_project/{name}": content for name, content in book.items()}
    installed = metadata.distribution("battnb")
    about = f"battnb-{installed.version}.dist-info"
    for name in ("METADATA", "entry_points.txt", "licenses/LICENSE"):
        members[f"{about}/{name}"] = (installed.read_text(name) or "").encode()
    members[f"{about}/WHEEL"] = b"Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n"
    record = ""
    for name, content in members.items():
        digest = base64.urlsafe_b64encode(hashlib.sha256(content).digest()).rstrip(b"=").decode()
        record += f"{name},sha256={digest},{len(content)}\n"
    return members | {f"{about}/RECORD": f"{record}{about}/RECORD,,\n".encode()}


def source() -> dict[str, bytes]:
    members = _files(_PACKAGE.parent, "battnb") | _files(own_project(), *BUNDLED, *_BESIDE.split())
    return {f"battnb/{name}": content for name, content in members.items()}


def write_zip(path: Path, members: Mapping[str, bytes]) -> None:
    """Without dates, so that the same members give the same file."""
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            member = zipfile.ZipInfo(name)
            member.external_attr = 0o644 << 16
            archive.writestr(member, content, zipfile.ZIP_DEFLATED, compresslevel=1)
