import re
import runpy
from functools import partial
from pathlib import Path

import pytest
import typer

import jaxeeg
from examples.patch_encoder import PatchEncoder
from jaxeeg.cli import app
from jaxeeg.extend import check_network, check_objective, check_target

ROOT = Path(__file__).parents[1]
PAGES = {
    page: page.read_text(encoding="utf-8")
    for pattern in ("*.md", "examples/*.md", "benchmarks/*.md", "docs/**/*.md")
    for page in ROOT.glob(pattern)
}


@pytest.fixture(scope="module")
def generator():
    return runpy.run_path(str(ROOT / "docs" / "make_reference.py"))


@pytest.mark.parametrize("name", ["settings.md", "commands.md", "python.md", "extend.md"])
def test_a_reference_page_is_current(generator, name):
    assert generator["written"](generator["PAGES"][name]) == PAGES[ROOT / "docs" / "reference" / name], (
        "run python docs/make_reference.py"
    )


def anchors(text):
    headings = re.findall(r"^#+ (.*)", text, re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_between_pages_lead_somewhere():
    links = [
        (page.name, (page.parent / target).resolve() if target else page, anchor)
        for page, text in PAGES.items()
        for target, anchor in re.findall(r"\]\(([^):#]*)(?:#([^)]*))?\)", text)
    ]
    assert len(links) > 10
    assert [link for link in links if not link[1].exists()] == []
    assert [link for link in links if link[2] and link[2] not in anchors(link[1].read_text(encoding="utf-8"))] == []


def test_the_readme_lists_every_page():
    pages = [str(page.relative_to(ROOT)) for page in PAGES if page.is_relative_to(ROOT / "docs")]
    assert [page for page in pages if f"]({page})" not in PAGES[ROOT / "README.md"]] == ["docs/index.md"]


def test_the_citation_and_the_changelog_are_of_this_version():
    assert f"\nversion: {jaxeeg.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
    assert re.findall(r"^## (.*)", PAGES[ROOT / "CHANGELOG.md"], re.MULTILINE)[0] == jaxeeg.__version__


def test_commands_in_the_manual_use_flags_that_exist(generator):
    commands = dict(generator["commands"]("jaxeeg", typer.main.get_command(app)))
    blocks = [block for text in PAGES.values() for block in re.findall(r"```sh\n(.*?)```", text, re.DOTALL)]
    lines = [line for block in blocks for line in re.findall(r"^jaxeeg [^#\n]*", block.replace("\\\n", ""), re.M)]
    assert len(lines) > 10
    for line in lines:
        (command,) = (command for name, command in commands.items() if f"{line} ".startswith(f"{name} "))
        flags = {"--help", *(flag for parameter in command.params for flag in parameter.opts)}
        assert set(re.findall(r" (--[\w-]+)", line)) <= flags, line


def test_no_list_or_data_flag_keeps_only_its_last_value(generator):
    commands = dict(generator["commands"]("jaxeeg", typer.main.get_command(app))).values()
    flags = [flag for one in commands for flag in one.params if "," in (flag.metavar or "") or "--data" in flag.opts]
    assert {"--rows", "--seeds", "--runs", "--data"} <= {flag.opts[0] for flag in flags}
    assert [flag.opts for flag in flags if not flag.multiple] == []


def test_the_readme_sums_up_every_comparison_of_pretraining_with_scratch():
    table = PAGES[ROOT / "docs" / "explanation" / "results.md"].partition("Minus scratch")[2].partition("\n## ")[0]
    rows = re.findall(r"^\| \w+ \| (full|frozen) \|.*\| (\S+) \((\S+) to (\S+)\) \|$", table, re.MULTILINE)
    full, frozen = (sorted((row[1] for row in rows if row[0] == tuning), key=float) for tuning in ("full", "frozen"))
    gains, falls = sum(float(row[2]) > 0 for row in rows), sum(float(row[3]) < 0 for row in rows)
    assert len(rows) == table.count("% |")
    assert (
        f"the change is {full[0]} to {full[-1]} in {len(full)} comparisons that tune the whole network, and "
        f"{frozen[0]} to {frozen[-1]} in {len(frozen)} that freeze the encoder. The 95% interval lies above zero in "
        f"{gains} and below zero in {falls}."
    ) in " ".join(PAGES[ROOT / "README.md"].split())


@pytest.mark.parametrize(
    ("kind", "check"),
    [
        ("network", check_network),
        ("objective", partial(check_objective, network=PatchEncoder)),
        ("target", check_target),
    ],
)
def test_the_class_that_a_guide_opens_with_keeps_the_contract(kind, check):
    code = re.findall(r"```python\n(.*?)```", PAGES[ROOT / "docs" / "how-to" / f"own-{kind}.md"], re.DOTALL)[0]
    exec(code, names := {"__name__": "mine"})
    check(names[re.findall(r"^class (\w+)", code, re.MULTILINE)[-1]])


def test_the_modules_that_the_manual_names_exist():
    paths = {path for text in PAGES.values() for path in re.findall(r"`((?:\w+/)+\w+\.py)`", text)}
    folders = ROOT, ROOT / "jaxeeg", ROOT / "jaxeeg/io/formats"
    assert len(paths) > 10
    assert [path for path in paths if not any((folder / path).exists() for folder in folders)] == []
