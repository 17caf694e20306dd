"""Headless Chromium, for pages on loopback."""

import os
import shutil
import subprocess
import tempfile
from html.parser import HTMLParser
from typing import NamedTuple

from tests.support.needs import lacking

_QUIET = "--disable-background-networking --disable-component-update --disable-sync --disable-quic --no-first-run"


class Element(NamedTuple):
    name: str
    attributes: dict
    content: list

    @property
    def text(self):
        return "".join(part if isinstance(part, str) else part.text for part in self.content)

    def all(self, selector=""):
        """The elements within that match `name`, `.class` or `name.class`."""
        name, _, style = selector.partition(".")
        found = []
        for child in (part for part in self.content if isinstance(part, Element)):
            if name in ("", child.name) and style in ("", *child.attributes.get("class", "").split()):
                found.append(child)
            found += child.all(selector)
        return found

    def texts(self, selector):
        return [element.text for element in self.all(selector)]

    def rows(self):
        return [row.texts("td") for row in self.all("tr") if row.all("td")]


class _Parser(HTMLParser):
    def __init__(self):
        super().__init__()
        self.open = [Element("", {}, [])]

    def handle_starttag(self, name, attributes):
        element = Element(name, dict(attributes), [])
        self.open[-1].content.append(element)
        if name not in ("meta", "link"):
            self.open.append(element)

    def handle_endtag(self, name):
        assert self.open.pop().name == name

    def handle_data(self, text):
        self.open[-1].content.append(text)


def parse(html):
    parser = _Parser()
    parser.feed(html)
    (document,) = parser.open
    return document


def chromium(url, *flags):
    """Load the page, and do what the flags say. Standard error has the browser's console."""
    if not shutil.which("chromium"):
        lacking("chromium is not on the PATH")
    # Chromium refuses to start as root with its sandbox.
    sandbox = ["--no-sandbox"] if os.geteuid() == 0 else []
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        command = ["chromium", "--headless", "--disable-gpu", *_QUIET.split(), *sandbox, f"--user-data-dir={profile}"]
        command += ["--enable-logging=stderr", "--hide-scrollbars", *flags, url]
        return subprocess.run(command, capture_output=True, text=True, timeout=120, check=True)
