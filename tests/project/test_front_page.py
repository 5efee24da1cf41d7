"""The table of jobs is the same in the README and the manual, and a tutorial runs each line."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
JOBS = re.findall(r"\(tutorials/(\w+)\.py\) \| `(.*)` \|", (ROOT / "README.md").read_text("utf-8"))


def test_there_are_twelve_jobs():
    assert len(JOBS) == 12


@pytest.mark.parametrize(("tutorial", "line"), JOBS)
def test_a_job(tutorial, line):
    assert line in (ROOT / "tutorials" / f"{tutorial}.py").read_text("utf-8")
    index = (ROOT / "docs/index.rst").read_text("utf-8")
    assert f"<tutorials/{tutorial}>`\n     - ``{line}``" in index


def test_the_gallery_and_its_sidebar_have_each_tutorial_once_and_in_one_order():
    index = (ROOT / "tutorials/index.rst").read_text("utf-8")
    shown = re.findall(r"^   \.\./tutorials/(\w+)\.py$", index, re.MULTILINE)
    assert shown == re.findall(r"^   (\d\d_\w+)$", index, re.MULTILINE)
    assert sorted(shown) == sorted(path.stem for path in (ROOT / "tutorials").glob("*.py"))
