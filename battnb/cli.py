"""The `battnb` command. Each subcommand imports what it needs, so that `--help` is instant."""

import argparse
import atexit
import gc
import io
import json
import os
import re
import signal
import sys
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any, NoReturn

from battnb.errors import ChapterError, InputError, cause, what_to_install


class Parser(argparse.ArgumentParser):
    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        self._negative_number_matcher = re.compile(r"-\.?\d")  # so that "-10,25" is a value, and no flag
        return super().parse_known_args(args, namespace)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see `{self.prog} --help`)")


def _assignment(text: str) -> tuple[str, str]:
    role, equals, value = text.partition("=")
    if not (role and equals and value):
        raise argparse.ArgumentTypeError(f"{text!r} should be a role, then =, then a value")
    return role, value


def _address(text: str) -> str:
    if not re.fullmatch(r"https?://[^\s\"'<>()\\]+", text):
        raise argparse.ArgumentTypeError(f"{text!r} should be an address that starts with https://")
    return text


def reading_flags() -> Parser:
    """The parent of each subcommand that reads a user's files."""
    flags = Parser(add_help=False)
    for flag, metavar, example in [
        ("--column", "ROLE=NAME", "which column is which, as in voltage=U1"),
        ("--unit", "ROLE=UNIT", "as in current=mA, time=min or date=dmy"),
    ]:
        flags.add_argument(flag, type=_assignment, action="append", default=[], metavar=metavar, help=example)
    flags.add_argument(
        "--sign", choices=["charge-positive", "discharge-positive"], help="of the file's current"
    )
    flags.add_argument("--current", metavar="AMOUNT", help="a constant one, as in 1mA, if no column holds it")
    flags.add_argument("--join", action="store_true", help="take the files as one cell's life")
    return flags


def reading_keywords(options: argparse.Namespace) -> dict[str, Any]:
    """The flags of `reading_flags` that were given, as keywords of `battnb.read`."""
    keywords = {"columns": dict(options.column), "units": dict(options.unit), "sign": options.sign}
    keywords |= {name: getattr(options, name, None) for name in ("current", "join")}
    return {name: value for name, value in keywords.items() if value}


def _inspect(options: argparse.Namespace) -> None:
    from battnb.reading.summary import as_text, inspect

    summary = inspect(options.file, **reading_keywords(options))
    print(json.dumps(summary, indent=2, allow_nan=False) if options.json else as_text(summary))


def _build(options: argparse.Namespace) -> None:
    from battnb.publishing.site import build

    if options.site:
        os.environ["BATTNB_SITE"] = options.site
    if options.repository:
        os.environ["BATTNB_REPOSITORY"] = options.repository
    page = build(
        options.out.expanduser(), options.quick, options.simulated, not options.no_run, options.scheduler
    )
    print(f"The book is at {page}")


def _publish(options: argparse.Namespace) -> None:
    from battnb.publishing.edition import publish

    publish(options.chapters, options.prose_only, options.scheduler)
    print("Published. `battnb build --no-run` renders the new edition.")


def _verify(options: argparse.Namespace) -> None:
    from battnb.publishing.verification import verify

    verify(options.chapters, options.scheduler)


def _run(options: argparse.Namespace) -> None:
    from battnb.running import standby

    atexit.register(gc.freeze)  # a last collection would only delay the prompt
    with standby.prepared(options.chapter) if options.data else nullcontext():
        from battnb.running.runs import run

        done = run(
            options.chapter,
            parameters=dict(options.parameter),
            quick=options.quick,
            simulated=options.simulated,
            out=options.out,
            data=options.data,
            model=options.model,
            scheduler=options.scheduler,
            **reading_keywords(options),
        )
    if answer := done.record.get("answer"):
        print(answer)
    print(f"The report is at {done.folder / 'report.html'}")


def _lab(options: argparse.Namespace) -> None:
    from battnb.publishing.lab import write

    folder = options.folder.expanduser()
    write(folder, options.solutions)
    print(f"The notebooks are in {folder}")


def _data(options: argparse.Namespace) -> None:
    from battnb import datasets
    from battnb.datasets import packs

    if options.download:
        datasets.download(*options.download)
    if options.load:
        print(f"Loaded {', '.join(packs.load(options.load.expanduser()))}, with every checksum verified.")
    if options.pack:
        path, *names = options.pack
        print(f"Packed {', '.join(packs.pack(Path(path).expanduser(), names))} into {path}")
    for name in datasets.NAMES:
        state = "here" if datasets.is_present(name) else "absent"
        print(f"{name:10} {state:7} {datasets.describe(name)}\n{'':18} {datasets.folder(name)}")


def parser() -> Parser:
    top = Parser(prog="battnb", description="Battery analytics, learned from papers that run.")
    commands = top.add_subparsers(required=True, metavar="COMMAND")
    cluster = Parser(add_help=False)
    cluster.add_argument("--scheduler", metavar="ADDRESS", help="send seeds and folds to this Dask cluster")
    modes = Parser(add_help=False, parents=[cluster])
    modes.add_argument("--quick", action="store_true", help="fewer seeds and less training")
    modes.add_argument("--simulated", action="store_true", help="use the stand-in even if data is here")

    build = commands.add_parser("build", parents=[modes], help="rerun every chapter and render the site")
    build.add_argument("--no-run", action="store_true", help="render only, and keep the last reruns")
    build.add_argument("--out", type=Path, default=Path("_build/html"), metavar="DIR", help="(_build/html)")
    build.add_argument("--site", type=_address, metavar="URL", help="where it will be served, for the labs")
    build.add_argument("--repository", type=_address, metavar="URL", help="where its source is, to link to")
    build.set_defaults(action=_build)

    publish = commands.add_parser(
        "publish", parents=[cluster], help="replace chapters of the published edition"
    )
    publish.add_argument("chapters", nargs="*", metavar="CHAPTER", help="all, if none is named")
    publish.add_argument("--prose-only", action="store_true", help="keep the outputs of unchanged code")
    publish.set_defaults(action=_publish)

    verify = commands.add_parser("verify", parents=[cluster], help="compare a full rerun with the edition")
    verify.add_argument("chapters", nargs="*", metavar="CHAPTER", help="all, if none is named")
    verify.set_defaults(action=_verify)

    run = commands.add_parser(
        "run", parents=[modes, reading_flags()], help="run one chapter and write its report"
    )
    run.add_argument("chapter", metavar="CHAPTER")
    run.add_argument(
        "-p", "--parameter", nargs=2, action="append", default=[], metavar=("NAME", "VALUE"), help="set one"
    )
    run.add_argument(
        "--data", type=Path, action="append", default=[], metavar="PATH", help="your file or folder"
    )
    run.add_argument("--model", type=Path, metavar="RUN", help="apply the model that an earlier run saved")
    run.add_argument("--out", type=Path, metavar="DIR", help="(runs/CHAPTER)")
    run.set_defaults(action=_run)

    inspect = commands.add_parser("inspect", parents=[reading_flags()], help="say how a file is understood")
    inspect.add_argument("file", type=Path, nargs="+", metavar="FILE", help="files, or a folder of them")
    inspect.add_argument("--json", action="store_true", help="for a program to read")
    inspect.set_defaults(action=_inspect)

    lab = commands.add_parser("lab", help="write the chapters as notebooks, with the exercises blank")
    lab.add_argument("folder", type=Path, metavar="DIR")
    lab.add_argument("--solutions", action="store_true", help="fill the exercises in")
    lab.set_defaults(action=_lab)

    data = commands.add_parser("data", help="list the measured data sets; download, pack or load them")
    data.add_argument("--download", nargs="+", default=[], metavar="NAME", help="data sets, or all")
    data.add_argument(
        "--pack", nargs="+", metavar=("FILE", "NAME"), help="zip these sets, or all that are here"
    )
    data.add_argument(
        "--load", type=Path, metavar="FILE", help="verify such a zip, and put its sets in place"
    )
    data.set_defaults(action=_data)
    return top


def _complain(message: object) -> None:
    with suppress(OSError):  # the terminal may be what failed
        print("battnb:", *str(message).splitlines(), file=sys.stderr)


def _silence_output() -> None:
    """Or Python would fail once more, as it flushes on its way out."""
    with suppress(OSError, ValueError):
        try:
            sys.stdout.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def main(arguments: Sequence[str] | None = None) -> int:
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that clean-up runs
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a Windows console cannot show every name
            stream.reconfigure(errors="replace")
    try:
        try:
            options = parser().parse_args(arguments)
            options.action(options)
        finally:
            print(end="", flush=True)  # here, where a failure can still be reported
    except (InputError, ChapterError) as error:
        _complain(error)
        return 2 if isinstance(error, InputError) else 1
    except ModuleNotFoundError as error:
        _complain(what_to_install(error.name or str(error)))
        return 2
    except BrokenPipeError:  # the reader has seen enough, as `head` does
        _silence_output()
        return 141
    except OSError as error:
        _complain(f"cannot read or write {error.filename or 'a file'}: {cause(error)}")
        _silence_output()
        return 2
    except KeyboardInterrupt:
        _complain("interrupted; earlier output is unchanged")
        return 130
    finally:
        signal.signal(signal.SIGTERM, previous)
    return 0
