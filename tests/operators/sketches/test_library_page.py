import doctest
from pathlib import Path

from operators import sketches

PAGE = Path(__file__).parents[3] / "docs" / "library.md"


def test_the_examples_give_the_output_shown():
    failed, attempted = doctest.testfile(str(PAGE), module_relative=False, encoding="utf-8")
    assert attempted
    assert not failed


def test_every_public_name_is_on_the_page():
    page = PAGE.read_text(encoding="utf-8")
    assert [name for name in sketches.__all__ if f"`{name}" not in page] == []
