"""Every page reads the same on a git host and in Sphinx, and its links lead somewhere."""

import re

import pytest

from tests.docs.reading import FENCE, INLINE_MATHS, PAGES, anchors, links, prose, text_of

#: Syntax that a git host would show as it is typed.
ONLY_SPHINX = {
    "a directive": r"^ *(```|:::)+ *\{",
    "a role": r"\{[\w:-]+\}`",
    "a label": r"^\([\w-]+\)=$",
    "a comment after a percent sign": r"^% ",
}

#: A git host reads Markdown first, and so spoils these in maths between dollar signs.
SPOILED_IN_MATHS = {
    "a backslash before punctuation": r"\\[^A-Za-z ]",
    "an asterisk": r"\*",
    "a bar, for which there is \\lvert": r"\|",
    "an underscore that could open emphasis": r"[^A-Za-z0-9]_\w",
    "a line break": r"\n",
    "a space next to a dollar sign": r"^\$ | \$$",
}


def unportable(text):
    """Yield what a git host would not show as Sphinx does."""
    for what, pattern in ONLY_SPHINX.items():
        outside_code = FENCE.sub(r"```\1", text)
        if re.search(pattern, outside_code, re.M):
            yield what
    words = prose(text)
    if "$$" in words:
        yield "two dollar signs, for which there is a math block"
    for formula in INLINE_MATHS.finditer(words):
        for what, pattern in SPOILED_IN_MATHS.items():
            if re.search(pattern, formula[0]):
                yield f"{what}: {formula[0]}"
        before = words[formula.start() - 1 : formula.start()]
        after = words[formula.end() : formula.end() + 1]
        if before not in " \n(" or after.isalnum():
            yield f"maths that touches a word: {formula[0]}"


def dead_links(page):
    for link in links(page.read_text(encoding="utf-8")):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        is_there = target.is_file()
        if is_there and anchor:
            is_there = anchor in anchors(target.read_text(encoding="utf-8"))
        if not is_there:
            yield link


@pytest.mark.parametrize("name", PAGES)
def test_page_reads_on_a_git_host(name):
    assert list(unportable(text_of(name))) == []


@pytest.mark.parametrize("name", PAGES)
def test_page_has_no_dead_link(name):
    assert list(dead_links(PAGES[name])) == []


@pytest.mark.parametrize(
    "text",
    [
        "```{include} other.md\n```",
        "See {ref}`there`.",
        "(there)=",
        "$$x$$",
        r"So $a\,b$ holds.",
        "So $a^*$ holds.",
        r"So $\hat{e}_i$ holds.",
        "The $i$th area.",
    ],
)
def test_unportable_syntax_is_noticed(text):
    assert list(unportable(text))


def test_dead_links_are_noticed(tmp_path):
    (tmp_path / "there.md").write_text("# Is it there?\n")
    page = tmp_path / "here.md"
    page.write_text("[a](there.md#is-it-there) [b](there.md#no) [c](gone.md) ![d](gone.png)")
    assert list(dead_links(page)) == ["there.md#no", "gone.md", "gone.png"]
