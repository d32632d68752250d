"""A MkDocs hook: the README, the pages of docs/, and all that they link to.

The site has the layout of the repository, so a link that works on a Git host works here too.
Scripts, notebooks and folders become pages; other files are copied.
"""

import json
import re
from pathlib import Path
from urllib.parse import unquote

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel

TARGET = re.compile(r"(?<=\]\()(?![\w+.-]+:|#)[^)#\s]+")
CODE = re.compile(r"(^```.*?^```|`[^`\n]+`)", re.M | re.S)
PAGE_LINK = re.compile(r"\[([^\]]+)\]\((docs/[^)#]+\.md)\)")
LANGUAGES = {
    ".py": "python",
    ".sh": "bash",
    ".sbatch": "bash",
    ".toml": "toml",
    ".txt": "text",
    ".yaml": "yaml",
    ".yml": "yaml",
    "": "text",
}


def on_files(files: Files, config: MkDocsConfig) -> Files:
    root = Path(config.docs_dir).parent
    for file in files.documentation_pages():
        files.remove(file)
    readme = root / "README.md"
    others = [page.relative_to(root).as_posix() for page in sorted(root.glob("docs/*.md"))]
    config.nav = [{"Home": "README.md"}, *_sections(readme.read_text("utf-8"), others)]

    listed = [readme, *(root / page for page in others)]
    reached = list(listed)
    for path in reached:  # which grows, as links are followed
        name = path.relative_to(root).as_posix()
        if not _is_page(path):
            files.append(File.generated(config, name, abs_src_path=str(path)))
            continue
        text = _followed(_markdown(path, name), path.parent, root, reached)
        level = InclusionLevel.INCLUDED if path in listed else InclusionLevel.NOT_IN_NAV
        files.append(File.generated(config, name + _added(path), content=text, inclusion=level))
    return files


def _sections(readme: str, pages: list[str]) -> list[dict[str, list]]:
    """The menu: a section for each row of the README's table of pages, named by its first cell."""
    tables = [part for part in readme.split("\n\n") if part.startswith("|")]
    table = max(tables, key=lambda each: len(PAGE_LINK.findall(each)))
    sections: dict[str, list] = {}
    for row in table.splitlines():
        title = row.split("|")[1].strip()
        if PAGE_LINK.search(title):
            title = "Manual"
        for text, page in PAGE_LINK.findall(row):
            sections.setdefault(title, []).append({text: page})
    for page in pages:
        if f"({page})" not in table:
            sections.setdefault("Manual", []).append(page)
    return [{title: entries} for title, entries in sections.items()]


def _is_page(path: Path) -> bool:
    return path.is_dir() or path.suffix in (".md", ".ipynb", *LANGUAGES)


def _added(path: Path) -> str:
    """What the name of a file gains on the site."""
    return ".md" if _is_page(path) and path.suffix != ".md" else ""


def _followed(text: str, folder: Path, root: Path, reached: list[Path]) -> str:
    """Point the links at the site's files, and add those to ``reached``."""

    def follow(link: re.Match[str]) -> str:
        path = (folder / unquote(link[0])).resolve()
        if root not in path.parents or not path.exists():
            return link[0]  # MkDocs reports it
        if path not in reached:
            reached.append(path)
        return link[0].rstrip("/") + _added(path)

    parts = CODE.split(text)
    parts[::2] = [TARGET.sub(follow, part) for part in parts[::2]]
    return "".join(parts)


def _markdown(path: Path, name: str) -> str:
    if path.is_dir():
        inside = sorted(each.name for each in path.iterdir() if each.name[0] not in "._")
        return f"# {name}\n\n" + "".join(f"- [{each}]({path.name}/{each})\n" for each in inside)
    text = path.read_text("utf-8")
    if path.suffix == ".md":
        return text
    if path.suffix == ".ipynb":
        cells = [part for cell in json.loads(text)["cells"] for part in _cell(cell)]
        return "\n\n".join([*cells, f"This page shows the notebook `{name}`."])
    return f"# {name}\n\n{_fenced(text, LANGUAGES[path.suffix])}"


def _cell(cell: dict) -> list[str]:
    source = "".join(cell["source"])
    if cell["cell_type"] != "code":
        return [source]
    parts = [_fenced(source, "python")]
    for output in cell["outputs"]:
        data = output.get("data", {"text/plain": output.get("text", "")})
        if "image/png" in data:
            picture = "".join(data["image/png"]).replace("\n", "")
            parts.append(f"![The cell's figure](data:image/png;base64,{picture})")
        elif text := "".join(data.get("text/plain", "")):
            parts.append(_fenced(text, "text"))
    return parts


def _fenced(text: str, language: str) -> str:
    fence = "`" * (1 + max(map(len, re.findall("`+", text + " ``"))))
    return f"{fence}{language}\n{text.rstrip()}\n{fence}"
