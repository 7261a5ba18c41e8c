"""The docs against the product: examples load, links lead somewhere, and nothing is left out."""

import re
from typing import get_args

import click
import pytest

from ctl.root import COMMANDS, LazyGroup
from tests.harness import ROOT
from tests.systemd.machine import documented
from triggerd.api.app import ROUTES
from triggerd.config.loader import load_config
from triggerd.config.readers.cluster import load_worker_config
from triggerd.model.vocabulary import SkipReason, Status

PAGES = {page: page.read_text() for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]}
EXAMPLES = [
    pytest.param(example, id=f"{page.relative_to(ROOT)}-{number}")
    for page, text in PAGES.items()
    if page.parent.name != "guides"  # whose examples build on one another, and are run in tests/guides
    for number, example in enumerate(re.findall(r"^```toml\n(.*?)^```", text, re.M | re.S), 1)
]


def doc(name):
    return PAGES[ROOT / "docs" / name]


def prose(text):
    return re.sub(r"^```.*?^```", "", text, flags=re.M | re.S)


@pytest.mark.parametrize("example", EXAMPLES)
def test_each_config_example_loads(example, tmp_path):
    (tmp_path / "example.toml").write_text(example)
    if "\n[worker]\n" in example:
        assert load_worker_config(str(tmp_path / "example.toml")).worker.pools
        return
    config = load_config(tmp_path / "example.toml")
    assert [str(problem) for problem in config.errors + config.warnings] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_each_link_leads_to_a_file_and_a_heading(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(PAGES[page])):
        target = (page.parent / path).resolve() if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", prose(PAGES[target]), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]


def test_each_test_and_module_that_the_architecture_names_exists():
    named = re.findall(r"`(?!build/)(\w+/[\w/.]*)`", doc("architecture.md"))
    assert [
        name for name in named if not any((base / name).exists() for base in (ROOT, ROOT / "triggerd"))
    ] == []


def test_the_readme_leads_to_every_page():
    readme = ROOT / "README.md"
    assert [
        page for page in PAGES if page != readme and f"({page.relative_to(ROOT)}" not in PAGES[readme]
    ] == []


def test_the_documented_routes_are_the_real_ones():
    documented = set(re.findall(r"`(GET|POST|PUT|PATCH|DELETE) (/[^`]*)`", doc("api.md")))
    assert documented == {(route.method, route.path) for route in ROUTES}


def test_every_parameter_of_a_route_is_documented():
    models = {route.annotation(part) for route in ROUTES for part in ("query", "body")}
    fields = {field for model in models for field in getattr(model, "__struct_fields__", ())}
    assert {field for field in fields if not re.search(rf"`{field}[`=]", doc("api.md"))} == set()


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_is_documented(name):
    assert LazyGroup().get_command(click.Context(LazyGroup()), name).help
    assert re.search(rf"(`|triggerctl ){name}\b", doc("cli.md"))


def test_every_status_and_reason_is_documented():
    assert [
        word for word in get_args(Status) + get_args(SkipReason) if f"`{word}`" not in doc("triggers.md")
    ] == []


def test_each_block_that_the_virtual_machine_follows_exists():
    """Those scenarios are too slow to tell whoever renames a heading."""
    source = "".join(path.read_text() for path in (ROOT / "tests/systemd").glob("*.py"))
    calls = re.findall(r'(?:follow|documented)\("([^"]+)"(?:, (\d))?(?:, page="(\w+)")?\)', source)
    assert calls
    for heading, number, page in calls:
        assert documented(heading, int(number or 0), page or "operations"), heading
