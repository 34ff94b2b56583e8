"""What battnb offers to programs, as lines of text. `python tests/interface.py` prints them for a release."""

import argparse
import inspect
import pkgutil
from importlib import import_module

import battnb
from battnb import chapters, cli, parameters  # by their released paths

CONSTANTS_OF = {f"battnb.{name}" for name in ("datasets", "plots", "results", "tables", "verdicts")}


def call_of(thing):
    """How to call it, as in `(a, b=, *, c=)`: no types, and no values of defaults."""
    if not (inspect.isroutine(thing) or inspect.isclass(thing)):
        return ""
    try:
        listed = inspect.signature(thing).parameters.values()
    except ValueError:
        return ""
    bare = [p.replace(annotation=p.empty, default=p.empty if p.default is p.empty else ...) for p in listed]
    return str(inspect.Signature(bare)).replace("=Ellipsis", "=")


def names_in(module, constants):
    for name, thing in vars(module).items():
        own = getattr(thing, "__module__", None) == module.__name__
        if name[0] != "_" and (own or (constants and name.isupper() and name != "TYPE_CHECKING")):
            yield name + call_of(thing)
            for member in vars(thing) if own and inspect.isclass(thing) else ():
                if member[0] != "_":
                    yield f"{name}.{member}{call_of(getattr(thing, member))}"
    yield from (name + call_of(getattr(module, name)) for name in getattr(module, "__all__", ()))


def settings():
    """The notebooks' parameters and the commands' flags."""
    for chapter in chapters.all_chapters():
        yield from (f"parameter {chapter.name} {name}" for name in parameters.declared(chapter))
        if (chapter.path.parent / "yours" / chapter.path.name).exists():
            declared = parameters.declared(chapter.for_user_data())
            yield from (f"parameter yours/{chapter.name} {name}" for name in declared)
    (commands,) = (each for each in cli.parser()._actions if isinstance(each, argparse._SubParsersAction))
    for command, parser in commands.choices.items():
        yield from (f"flag {command} {flag}" for action in parser._actions for flag in action.option_strings)


def offered():
    found = [each.name for each in pkgutil.walk_packages(battnb.__path__, "battnb.") if "._" not in each.name]
    # Of the reader, only the package and its summary are public.
    found = [name for name in found if not name.startswith("battnb.library.")]  # listed as methods below
    public = [name for name in found if not name.startswith("battnb.reading.") or name.endswith(".summary")]
    for name in ["battnb", *public]:
        yield from (f"module {name} {each}" for each in names_in(import_module(name), name in CONSTANTS_OF))
    for chapter in chapters.all_chapters():
        yield from (f"methods {chapter.name} {each}" for each in names_in(battnb.methods(chapter.name), True))
    yield from settings()


if __name__ == "__main__":
    print(*dict.fromkeys(offered()), sep="\n")
