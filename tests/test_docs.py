"""Runs the manual's examples: each page in order, in an empty folder.

A `python` block is executed. Of a `sh` block, the lines that start with `bifkit` are run, and must exit with
0, or as a comment `# exits with 2` says. `<!-- not run -->` before a block skips it, and
`<!-- file: NAME -->` writes it to that file.
"""

import re
import shlex
from pathlib import Path

import pytest
from matplotlib import pyplot

from bifkit.cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"(?:<!-- (not run|file: \S+) -->\s*)?^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def examples(page):
    text = page.read_text(encoding="utf-8")
    return [(*found.groups(), text.count("\n", 0, found.start(3))) for found in BLOCK.finditer(text)]


@each_page
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for mark, language, body, line in examples(page):
        if mark == "not run":
            continue
        if mark:
            Path(mark.removeprefix("file: ")).write_text(body, encoding="utf-8")
        elif language == "python":
            exec(compile("\n" * line + body, str(page), "exec"), namespace)  # noqa: S102
        elif language == "sh":
            for command in re.findall(r"^bifkit .*", body.replace("\\\n", " "), re.MULTILINE):
                expected = re.search(r"# exits with (\d+)", command)
                status = main(shlex.split(command, comments=True)[1:])
                assert status == (int(expected[1]) if expected else 0), command
    pyplot.close("all")


@each_page
def test_links_lead_to_files(page):
    prose = re.sub(r"`[^`]*`", "", BLOCK.sub("", page.read_text(encoding="utf-8")))
    targets = re.findall(r"\]\((?!\w+:)([^)#\s]+)(?:#[^)]*)?\)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []
