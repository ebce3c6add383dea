import re

from swcore.resources import APP_ROOT

NAME = r"(?:[A-Z][a-z]+-)?[A-Z][^\W\d_]*[^\W\d_A-Z]"
CITATION = re.compile(
    rf"\b({NAME})(?:(?:, {NAME})* and {NAME}|(?: [A-Z]+)? et al\.)?(?:'s)? \(?((?:19|20)\d\d)\b"
)
ENTRY = re.compile(r"^- (\S+) [^(]*\((\d{4})\)\.", re.MULTILINE)
MONTHS = "January February March April May June July August September October November December"


def cited(text):
    """(first author, year) of each citation, even one that wraps over comments or strings."""
    joined = re.sub(r' *"?\s*\n\s*(#|f?")?\s*', " ", text)
    return {found for found in CITATION.findall(joined) if found[0] not in MONTHS.split()}


def test_citations_are_found_in_each_style():
    text = """Morris, White and Crowther (2019); Wang et al.'s (2022); "(Rücker and "
        "Schwarzer 2014)"; Mancl and DeRouen 2001; 3 May 2020"""
    expected = {("Morris", "2019"), ("Wang", "2022"), ("Rücker", "2014"), ("Mancl", "2001")}
    assert cited(text) == expected


def test_every_cited_source_is_in_the_bibliography():
    bibliography = APP_ROOT / "docs" / "bibliography.md"
    entries = set(ENTRY.findall(bibliography.read_text("utf-8")))
    patterns = ("swcore/**/*.py", "docs/*.md", "data/**/*.toml", "data/**/*.md", "README.md")
    paths = {path for pattern in patterns for path in APP_ROOT.glob(pattern)} - {bibliography}
    missing = {
        (*citation, path.name)
        for path in paths
        for citation in cited(path.read_text("utf-8")) - entries
    }
    assert missing == set()
