"""The public names of torchlink, and what their docstrings say of each argument.

An argument is described once. Where a docstring's own ``Args:`` lacks it, it is looked for

1. in the object that the docstring names with "The other arguments are those of `Name`";
2. for a method, in the ``Method args:`` of its class, and in the methods that it overrides;
3. for the field of a dataclass or a named tuple, in ``Attributes:``.
"""

import functools
import re
from collections.abc import Iterator

from griffe import Class, Function, Module, Object

SECTION = r"^{}:\n((?:    .*\n|\n(?=    ))+)"
ENTRY = re.compile(r"^    \**(\S[^:\n]*):(.*\n(?:(?:     .*)?\n)*)", re.M)
POINTER = re.compile(r"arguments\s+are\s+those\s+of\s+`([\w.]+)`")
LINK = re.compile(r"(?<!`)`([\w.]+)`(?!`)")
OF_PYTORCH = {"extra_repr"}


class PublicApi:
    """What the top-level modules list in ``__all__``.

    Attributes:
        modules: the package, and those of its modules that export something.
        objects: each class, function and constant, by the path of its definition.
        paths: its public path. Of several modules that export it, the one that defines it wins.
    """

    def __init__(self, package: Module) -> None:
        parts = [part for part in package.members.values() if not part.is_alias and part.is_module]
        self.modules = [package, *sorted(filter(_exports, parts), key=lambda part: part.name)]
        self.objects: dict[str, Object] = {}
        self.paths: dict[str, str] = {}
        for module in self.modules:
            for name in map(str, module.exports):
                found = module[name].final_target if module[name].is_alias else module[name]
                if found.path not in self.paths or found.path.startswith(f"{module.path}."):
                    self.objects[found.path] = found
                    self.paths[found.path] = f"{module.path}.{name}"

    def members(self, cls: Class) -> Iterator[tuple[Object, Object]]:
        """Each public method and property, beside the version whose docstring holds for it."""
        versions: dict[str, list[Object]] = {}
        for owner in lineage(cls):
            for name, member in owner.members.items():
                is_code = member.is_function or "property" in member.labels
                if is_code and not name.startswith("_") and name not in OF_PYTORCH:
                    versions.setdefault(name, []).append(member)
        for found in versions.values():
            described = next((each for each in found if each.docstring), found[0])
            takes_more = not {*arguments(found[0])} <= {*arguments(described)}
            yield found[0], found[0] if takes_more else described

    def is_inherited(self, cls: Class, described: Object) -> bool:
        """Whether a public base of ``cls`` shows this member already."""
        return self.home(cls, described) is not cls

    def home(self, cls: Class, described: Object) -> Class:
        """The class that shows a member: the most basic public one that has it."""
        return [
            each
            for each in lineage(cls)
            if each.path in self.paths and any(described.parent is base for base in lineage(each))
        ][-1]

    def documented(self) -> Iterator[tuple[Object, Object, Class | None]]:
        """All that the reference shows: an object, the source of its text, and its class."""
        for found in self.objects.values():
            yield found, found, None
            if found.is_class:
                for member, described in self.members(found):
                    is_wanted = described.docstring or member.is_function
                    if is_wanted and not self.is_inherited(found, described):
                        yield member, described, found

    def find(self, name: str, cls: Class | None) -> tuple[Object, str] | None:
        """What `name` means in a docstring of ``cls``, and its public path."""
        first, _, rest = name.partition(".")
        if cls is not None and not rest and (member := self._member(cls, name)):
            return member
        for path, public in self.paths.items():
            if public == name or public.endswith(f".{name}"):
                return self.objects[path], public
            if public.endswith(f".{first}") and self.objects[path].is_class:
                return self._member(self.objects[path], rest)
        return None

    def descriptions(self, found: Object) -> dict[str, str]:
        """The text of every argument that is described for ``found``, here or elsewhere."""
        if not (found.is_function and found.parent.is_class):
            fields = entries(found, "Attributes") if is_record(found) else {}
            return fields | self._stated(found)
        texts: dict[str, str] = {}
        for owner in reversed(lineage(found.parent)):
            texts |= entries(owner, "Method args")
            if found.name in owner.members:
                texts |= self._stated(owner[found.name])
        return texts

    def undescribed(self, found: Object) -> list[str]:
        texts = self.descriptions(found)
        return [name for name in arguments(found) if not texts.get(name, "").strip()]

    def faults(self) -> list[str]:
        """What is missing from the public docstrings, or refers to nothing."""
        faults = []
        for found, described, cls in self.documented():
            if not described.docstring:
                faults.append(f"{found.path} has no docstring")
            faults += [f"{found.path}: describe {name}" for name in self.undescribed(found)]
            faults += [
                f"{found.path} has no argument '{name}'; describe one on each line"
                for name in self._surplus(described)
            ]
            faults += [
                f"{found.path}: `{name}` is not public; write code in double backticks"
                for name in LINK.findall(text_of(described))
                if self.find(name, found if found.is_class else cls) is None
            ]
            if re.search(r":\w+:`", text_of(described)):
                faults.append(f"{found.path}: link with single backticks alone, without a role")
        return faults

    def _member(self, cls: Class, name: str) -> tuple[Object, str] | None:
        for member, described in self.members(cls):
            if member.name == name and described.docstring:
                return member, f"{self.paths[self.home(cls, described).path]}.{name}"
        return None

    def _stated(self, found: Object) -> dict[str, str]:
        texts: dict[str, str] = {}
        for name in POINTER.findall(text_of(found)):
            cls = found.parent if found.parent.path in self.paths else None
            if other := self.find(name, cls):
                texts |= self.descriptions(other[0])
        return texts | entries(found, "Args")

    def _surplus(self, found: Object) -> list[str]:
        """The entries of a docstring that name nothing."""
        names = [name for name in entries(found, "Args") if name not in arguments(found)]
        if found.is_class:
            taken = {name for member, _ in self.members(found) for name in arguments(member)}
            names += [name for name in entries(found, "Method args") if name not in taken]
        return names + [name for name in entries(found, "Attributes") if not name.isidentifier()]


@functools.cache
def lineage(cls: Class) -> list[Class]:
    """The class and its bases, but for those of private modules, which are plumbing."""
    return [cls, *(base for base in cls.mro() if "._" not in base.module.path)]


def arguments(found: Object) -> list[str]:
    if _is_named_tuple(found):
        return [name for name, member in found.members.items() if _is_field(member)]
    if not isinstance(found, Class | Function):
        return []
    return [each.name for each in found.parameters if each.name not in ("self", "cls")]


def is_record(found: Object) -> bool:
    return _is_named_tuple(found) or "dataclass" in found.labels


def text_of(found: Object) -> str:
    return f"{found.docstring.value}\n" if found.docstring else ""


def entries(found: Object, title: str) -> dict[str, str]:
    """What follows each name in one section of a docstring, with its line breaks."""
    section = re.search(SECTION.format(title), text_of(found), re.M)
    return dict(ENTRY.findall(section[1])) if section else {}


def _exports(module: Module) -> bool:
    return bool(module.exports) and not module.name.startswith("_")


def _is_field(member: Object) -> bool:
    return member.is_attribute and "property" not in member.labels


def _is_named_tuple(found: Object) -> bool:
    return found.is_class and "NamedTuple" in map(str, found.bases)
