"""A MkDocs hook: one reference page for each public module, from the docstrings."""

import contextlib
import logging
import re

from griffe import Class, Docstring, Expr, ExprName, Function, Module, Object
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from public_api import LINK, SECTION, PublicApi, arguments, entries, is_record, lineage, text_of

log = logging.getLogger("mkdocs.hooks.reference")
PARSER = {"parser": "google", "parser_options": {"returns_multiple_items": False}}
EXAMPLE = re.compile(r"^>>> .*\n(?:.+\n)*", re.M)
# Outside code and formulas, an asterisk is a conjugate and never emphasis.
LITERAL = re.compile(r"(```.*?```|``.*?``|\$\$.*?\$\$|\$[^$\n]*\$)", re.S)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    handler = config.plugins["mkdocstrings"].get_handler("python")
    api = PublicApi(handler.collect("torchlink", handler.get_options({})))
    for fault in api.faults():
        log.warning(fault)
    pages = {module.path: _page(api, module) for module in api.modules}
    # All texts are made before any is replaced, since they draw on each other.
    texts = [(each[0], _completed(api, *each)) for each in api.documented()]
    for found, text in texts:
        _show_defaults(found)
        line = found.docstring.lineno if found.docstring else found.lineno
        found.docstring = Docstring(f"\n{text}", lineno=line, parent=found, **PARSER)
    for name, page in pages.items():
        files.append(File.generated(config, f"reference/{name}.md", content=page))
    config.nav.append({"API reference": [{name: f"reference/{name}.md"} for name in pages]})
    return files


def _page(api: PublicApi, module: Module) -> str:
    """A table of all that the module exports, and then the objects that belong to it."""
    exported = [module[str(name)] for name in module.exports]
    objects = [api.objects[each.canonical_path] for each in exported]
    objects.sort(key=lambda each: _rank(api, each))
    lines = [f"# {module.path}", "", _linked(api, text_of(module), None)]
    lines += ["| Name | Summary |", "|---|---|"]
    for found in objects:
        summary = " ".join(text_of(found).split("\n\n")[0].split())
        summary = _linked(api, summary, found if found.is_class else None).replace("|", "&#124;")
        lines.append(f"| {_link(found.name, api.paths[found.path])} | {summary} |")
    documented = list(api.documented())
    for found in objects:
        if api.paths[found.path].rpartition(".")[0] == module.path:
            shown = [each.name for each, _, cls in documented if cls is found]
            lines += ["", f"::: {api.paths[found.path]}", "    options:"]
            lines += [f"      members: {shown}", f"      inherited_members: {shown}"]
    return "\n".join(lines)


def _rank(api: PublicApi, found: Object) -> tuple:
    """Each interface before its subclasses, the largest family first; functions last."""
    if not found.is_class:
        return 1, found.is_attribute, found.name
    root = [each for each in lineage(found) if each.path in api.paths][-1]
    return 0, -len(_subclasses(api, root)), root.name, found is not root, found.name


def _show_defaults(found: Object) -> None:
    """Put values in place of the constants and the factories in the defaults."""
    for parameter in found.parameters if isinstance(found, Class | Function) else ():
        if isinstance(parameter.default, Expr):
            shown = "".join(_number(part, found) for part in parameter.default.iterate(flat=True))
            shown = re.sub(r"^\(lambda: (.*)\)\(\)$", r"\1", shown)
            if shown != str(parameter.default):
                parameter.default = shown


def _number(part: str | Expr, found: Object) -> str:
    if isinstance(part, ExprName) and part.canonical_path.startswith("torchlink."):
        with contextlib.suppress(KeyError, AttributeError, ValueError):
            value = str(found.modules_collection[part.canonical_path].value)
            float(value)
            return value
    return str(part)


def _completed(api: PublicApi, found: Object, described: Object, cls: Class | None) -> str:
    """The docstring in Markdown, with all of its arguments in the order of the signature."""
    text, known = text_of(described), api.descriptions(found)
    fields = entries(found, "Attributes") if is_record(found) else {}
    names = [name for name in arguments(found) if name not in fields]
    listed = "".join(f"    {name}:{known[name].rstrip()}\n" for name in names if name in known)
    for title in ("Args", "Method args"):
        text = re.sub(SECTION.format(title), "", text, flags=re.M)
    text = re.sub(r"The (other\s+)?arguments\s+are\s+those\s+of\s+`[\w.]+`\.", "", text)
    if listed:
        later = re.search(r"^(Returns:|Raises:|Attributes:|>>> )|\Z", text, re.M).start()
        text = f"{text[:later]}\nArgs:\n{listed}\n{text[later:]}"
    text = EXAMPLE.sub(lambda example: f"```pycon\n{example[0]}```\n", text)
    if not found.is_class:
        return _linked(api, text, cls)
    return "\n".join([_linked(api, text, found), *_relatives(api, found)])


def _relatives(api: PublicApi, cls: Class) -> list[str]:
    """Paragraphs that lead to the inherited members, and to the subclasses."""
    inherited: dict[str, list[str]] = {base.path: [] for base in lineage(cls)[1:]}
    for member, described in api.members(cls):
        if described.docstring and api.is_inherited(cls, described):
            home = api.home(cls, described).path
            inherited[home].append(_link(member.name, f"{api.paths[home]}.{member.name}"))
    paragraphs = [
        f"Inherits from {_link(api.objects[path].name, api.paths[path])}"
        + (f": {', '.join(links)}.\n" if links else ".\n")
        for path, links in inherited.items()
        if path in api.paths
    ]
    if links := [_link(each.name, api.paths[each.path]) for each in _subclasses(api, cls)]:
        paragraphs.append(f"Subclasses: {', '.join(links)}.\n")
    return paragraphs


def _subclasses(api: PublicApi, found: Object) -> list[Class]:
    classes = [each for each in api.objects.values() if each.is_class]
    below = [each for each in classes if any(base is found for base in lineage(each)[1:])]
    return sorted(below, key=lambda each: each.name)


def _linked(api: PublicApi, text: str, cls: Class | None) -> str:
    def link(name: re.Match[str]) -> str:
        target = api.find(name[1], cls)
        return _link(name[1], target[1]) if target else name[0]

    parts = LITERAL.split(text)
    parts[::2] = [LINK.sub(link, part.replace("*", r"\*")) for part in parts[::2]]
    return "".join(parts)


def _link(name: str, path: str) -> str:
    return f"[`{name}`][{path}]"
