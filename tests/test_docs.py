import importlib
import inspect
import pkgutil
import re
import runpy

import pytest

from docs.scripts import keys
from synchroscope.stream._config import parse_config
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    """Without those that have a title, which are the files of a tutorial."""
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def pages_with(language):
    return pytest.mark.parametrize(
        "page", [p for p in PAGES if blocks(p, language)], ids=lambda page: page.stem
    )


@pytest.mark.slow
@pages_with("python")
def test_the_python_examples_print_what_their_comments_show(page, tmp_path, monkeypatch, capsys):
    code = "\n".join(blocks(page, "python"))
    (tmp_path / "example.py").write_text(code, "utf-8")
    monkeypatch.chdir(tmp_path)
    runpy.run_path("example.py", run_name="__main__")
    comments = iter(re.findall(r"# (.*)", code))
    for line in capsys.readouterr().out.splitlines():
        assert any(re.match(rf"{re.escape(line)}($|[,:] )", comment) for comment in comments), line


@pages_with("toml")
def test_the_configs_load(page):
    for text in blocks(page, "toml"):
        assert not any(rule.armed for rule in parse_config(text, page.name).trigger)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
            ]


def test_the_list_of_config_keys_is_that_of_the_code():
    assert keys.PAGE.read_text("utf-8") == keys.text(), "run python docs/scripts/keys.py"


def test_each_config_key_is_on_the_page_that_the_list_names():
    for table in keys.tables():
        text = (ROOT / "docs" / f"{table.page}.md").read_text("utf-8")
        assert not [key for key in table.defaults if not re.search(rf"\b{key}(`| =)", text)], table.title


def test_the_reference_has_every_public_package_and_each_name_a_docstring():
    text = "".join(page.read_text("utf-8") for page in PAGES)
    found = pkgutil.walk_packages(importlib.import_module("synchroscope").__path__, "synchroscope.")
    public = [importlib.import_module(module.name) for module in found if "._" not in module.name]
    offering = [module for module in public if hasattr(module, "__all__")]
    assert {module.__name__ for module in offering} == set(re.findall(r"^::: (.*)", text, re.MULTILINE))
    for module in offering:
        for name in module.__all__:
            value = getattr(module, name)
            assert not (inspect.isclass(value) or inspect.isfunction(value)) or value.__doc__, name
