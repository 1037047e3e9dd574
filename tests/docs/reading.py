"""Take a Markdown page apart: its code, prose, maths, headings and links."""

import re

from benchmarks.manual import ROOT, pages

#: Each page, by its path from the root of the repository.
PAGES = {page.relative_to(ROOT).as_posix(): page for page in pages()}

FENCE = re.compile(r"^```(.*?)\n(.*?)^```$", re.S | re.M)
CODE_SPAN = re.compile(r"`[^`]+`")
INLINE_MATHS = re.compile(r"\$[^$]+\$")


def text_of(name):
    return PAGES[name].read_text(encoding="utf-8")


def blocks(text, language):
    """Return the contents of the fenced blocks of one language, from top to bottom."""
    return [content for label, content in FENCE.findall(text) if label == language]


def prose(text):
    """Return a page without its fenced blocks, and with a word in place of each code span."""
    return CODE_SPAN.sub("code", FENCE.sub("", text))


def anchors(text):
    """Return the anchors that a git host and Sphinx give to the first three levels of heading."""
    headings = re.findall(r"^#{1,3} (.+)$", FENCE.sub("", text), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(text):
    """Return the targets of the links and pictures that stay within the repository."""
    targets = re.findall(r"\]\(([^)\s]+)\)", INLINE_MATHS.sub("", prose(text)))
    return [target for target in targets if not re.match(r"https?://", target)]
