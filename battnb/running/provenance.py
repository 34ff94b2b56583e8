"""One hash of the code that decides a chapter's numbers, so that a published number cannot go stale.

It covers the chapter's cells, its loaders and the scoring, and all that they use, name by name. Comments,
docstrings and layout do not count, and nor does a function of another chapter that this one never reaches.
"""

import ast
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from importlib import import_module
from pathlib import Path

from battnb import _export
from battnb.datasets import hashing
from battnb.paths import project_root
from battnb.running.chapters import Chapter

_LIBRARY, _WHOLE = "battnb.library", "*"
_SCORING = tuple(f"battnb.study.{name}" for name in ("scores", "ledger", "verdicts", "judging"))
# The rest of battnb only moves numbers about, or draws them.
_FOLLOWED = (_LIBRARY, "battnb.datasets.", "battnb.reading", "battnb.tables", *_SCORING)
Name = tuple[str, str]  # a module, and a name in it


def code_hash(chapter: Chapter) -> str:
    own = _parsed("", chapter.path.read_text(encoding="utf-8-sig"))
    waiting = [("", _WHOLE), *((name, _WHOLE) for name in _SCORING)]
    waiting += [(f"battnb.datasets.{name}", "read") for name in chapter.data_sets]
    reached: dict[Name, list[_Statement]] = {}
    modules = {"": own}
    for module, name in waiting:
        if (module, name) not in reached:
            source = modules[module] = modules.get(module) or _parsed(module, _text(module))
            reached[module, name] = source.statements(name)
            waiting += [
                each for each in source.leads(name) if each[0] == module or each[0].startswith(_FOLLOWED)
            ]
    code = sorted({(module, each.text) for (module, _), found in reached.items() for each in found if module})
    in_cells = "".join(each.text for each in own.statements(_WHOLE))
    in_methods = in_cells + "".join(text for module, text in code if module.startswith(_LIBRARY))
    data = project_root() / "data"
    tables = [path for path in sorted(data.glob("*.csv")) if repr(path.name) in in_methods]
    tables.append(data / "published" / f"{chapter.name}.csv")
    return hashing.of_text(in_cells, code, list(map(hashing.of_file, tables)))


@dataclass(frozen=True)
class _Statement:
    text: str
    uses: frozenset[Name]


@dataclass
class _Module:
    name: str
    imported: dict[str, Name] = field(default_factory=dict)  # what each of battnb's names here stands for
    body: list[_Statement] = field(default_factory=list)
    # Under "" are the statements that bind no name, and so may bear on any.
    by_name: dict[str, list[_Statement]] = field(default_factory=lambda: defaultdict(list))

    def statements(self, name: str) -> list[_Statement]:
        return self.body if name == _WHOLE else self.by_name.get(name, []) + self.by_name.get("", [])

    def leads(self, name: str) -> Iterator[Name]:
        for statement in self.statements(name):
            yield from statement.uses
        if name in self.imported:
            yield self.imported[name]
        elif self.name.startswith(f"{_LIBRARY}.") and name not in self.by_name and name != _WHOLE:
            chapter = self.name.rpartition(".")[2]
            if not chapter.startswith("_"):
                yield f"{_LIBRARY}.{_export.RETIRED}{chapter}", name


def _file(module: str) -> Path | None:
    package, _, name = module.rpartition(".")
    if package == _LIBRARY:
        return _export.notebooks(project_root()).get(name)
    place = Path(__file__).parents[2].joinpath(*module.split("."))
    found = (path for path in (place.with_suffix(".py"), place / "__init__.py") if path.is_file())
    # Some file systems ignore case, and would take the class Tables for the module tables.
    return next(found, None) if name == name.lower() else None


def _text(module: str) -> str:
    if (path := _file(module)) is None:
        return ""
    source = path.read_text(encoding="utf-8-sig")
    return "\n\n".join(_export.method_cells(source)) if module.startswith(f"{_LIBRARY}.") else source


def _resolved(module: str, name: str) -> Name:
    """What `from module import name` gives: a module, or a name in the one that defines it."""
    if _file(f"{module}.{name}"):
        return f"{module}.{name}", _WHOLE
    if module in ("battnb", _LIBRARY) and (home := import_module(module)._HOMES.get(name)):
        return f"battnb.{home.removeprefix('battnb.')}", name
    return module, name


@lru_cache(maxsize=256)
def _tree(text: str) -> ast.Module:
    return ast.parse(text)


def _parsed(name: str, text: str) -> _Module:
    module, tree = _Module(name), _tree(text)
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("battnb"):
            module.imported |= {
                each.asname or each.name: _resolved(str(node.module), each.name) for each in node.names
            }
        elif isinstance(node, ast.Import):
            ours = (each for each in node.names if each.name.startswith("battnb"))
            module.imported |= {
                each.asname or "battnb": (each.name if each.asname else "battnb", _WHOLE) for each in ours
            }
    for node in _one_import_each(tree.body):
        statement = _Statement(_dump(node), frozenset(_uses(node, module)))
        module.body.append(statement)
        for bound in _bound(node) or [""]:
            module.by_name[bound].append(statement)
    return module


def _one_import_each(body: list[ast.stmt]) -> Iterator[ast.stmt]:
    """So that importing one more name changes nothing for the others."""
    for node in body:
        if isinstance(node, ast.ImportFrom):
            yield from (ast.ImportFrom(node.module, [each], node.level) for each in node.names)
        elif not _is_docstring(node):
            yield node


def _bound(node: ast.AST) -> list[str]:
    if isinstance(node, ast.FunctionDef | ast.ClassDef):
        return [node.name]
    if isinstance(node, ast.alias):
        return [node.asname or node.name.partition(".")[0]]
    if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
        return [node.id]
    if isinstance(node, ast.Expr | ast.comprehension | ast.Lambda):
        return []
    return [name for child in ast.iter_child_nodes(node) for name in _bound(child)]


def _uses(node: ast.AST, module: _Module) -> Iterator[Name]:
    if isinstance(node, ast.Call) and ast.unparse(node.func).rpartition(".")[2] == "methods" and node.args:
        # A name that is computed could be any chapter's.
        named = (
            [node.args[0].value]
            if isinstance(node.args[0], ast.Constant)
            else _export.notebooks(project_root())
        )
        yield from ((f"{_LIBRARY}.{name!s}", _WHOLE) for name in named)
    elif isinstance(node, ast.Attribute) and (inner := _module_named(node.value, module)):
        yield _resolved(inner, node.attr)
    elif isinstance(node, ast.Name):
        yield module.name, node.id
    else:
        for name, value in ast.iter_fields(node):
            if name not in ("annotation", "returns"):  # a type decides no number
                for child in value if isinstance(value, list) else [value]:
                    if isinstance(child, ast.AST):
                        yield from _uses(child, module)


def _module_named(node: ast.expr, module: _Module) -> str:
    """The module of battnb that the likes of `circuit` or `battnb.library.circuit_fit` stands for."""
    found = module.imported.get(node.id) if isinstance(node, ast.Name) else None
    if isinstance(node, ast.Attribute) and (outer := _module_named(node.value, module)):
        found = _resolved(outer, node.attr)
    return found[0] if found and found[1] == _WHOLE else ""


def _is_docstring(node: object) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)


def _dump(node: object) -> str:
    """Like `ast.dump`, but the same in every version of Python, which differ in their empty fields."""
    if isinstance(node, list):
        return f"[{','.join(filter(None, map(_dump, node)))}]"
    if isinstance(node, ast.Constant):
        return ascii(node.value) if node.value != "" else ""
    if isinstance(node, ast.AST):
        fields = (
            f"{name}={_dump(value)}" for name, value in ast.iter_fields(node) if value not in (None, [])
        )
        return "" if _is_docstring(node) else f"{type(node).__name__}({','.join(fields)})"
    return ascii(node)
