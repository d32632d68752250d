"""The manual says what the code does."""

import re

import pytest
from support import ROOT, run
from torchlink.cli.catalogue import CONFIG_DIR, GROUPS, read_yaml

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(blocks(page, "python"))
    if "sionna" in code:
        pytest.importorskip("sionna")
    exec(compile(code, page, "exec"), {})


def test_the_example_experiment_runs(tmp_path):
    [text] = blocks(ROOT / "docs" / "configuration.md", "yaml")
    (tmp_path / "study.yaml").write_text(text)
    assert len(run(f"experiment={tmp_path / 'study.yaml'}", "budget=smoke", folder=tmp_path)) == 18


def anchors(page):
    text = re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.M | re.S)
    headings = re.findall(r"^#+ (.*)", text, re.M)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_links_lead_somewhere():
    for page in PAGES:
        for file, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)", page.read_text("utf-8")):
            target = page.parent / file if file else page
            assert target.exists(), f"{page.name}: {file}"
            assert not anchor or anchor in anchors(target), f"{page.name}: {file}#{anchor}"


def test_every_key_and_option_is_documented():
    text = "".join(page.read_text("utf-8") for page in PAGES)
    config = read_yaml(CONFIG_DIR / "config.yaml")
    names = {*config, *config["train"], *config["pick"]} - {"defaults", "hydra"}
    for group in GROUPS:
        for file in (CONFIG_DIR / group).glob("*.yaml"):
            names |= {file.stem, *read_yaml(file)} - {"_target_"}
    assert [name for name in sorted(names) if f"`{name}`" not in text] == []


def test_quoted_numbers_are_those_of_the_stored_tables(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "experiments")
    from pages import render_pages

    rendered = render_pages()
    assert rendered and all(path.read_text("utf-8") == text for path, text in rendered.items())


def test_the_gallery_shows_every_experiment(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "experiments")
    from pages.gallery import gallery

    shown = [entry.name for entries in gallery().values() for entry in entries]
    assert sorted(shown) == sorted(file.stem for file in CONFIG_DIR.glob("experiment/*.yaml"))


def test_the_readme_lists_every_page():
    table = (ROOT / "README.md").read_text("utf-8").partition("## Docs")[2]
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in table] == []


def test_the_first_example_of_the_readme_runs(tmp_path):
    [text] = blocks(ROOT / "README.md", "yaml")
    (tmp_path / "study.yaml").write_text(text)
    brief = "train.steps=2", "train.validation_frames=1", "pick.draws=2", "stop.max_frames=2"
    rows = run(f"experiment={tmp_path / 'study.yaml'}", *brief, "ebn0_db=[6]", folder=tmp_path)
    assert [row["curve"] for row in rows] == ["median", "best", "closed_form", "learned"]
