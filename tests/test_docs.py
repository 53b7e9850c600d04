"""Every code block of the README and the manual runs, page by page."""

import linecache
import re
import shlex
import shutil
import subprocess
import sys
import types
from pathlib import Path

import pytest

import ddcjax
from tests.study.latex import compile_appendix

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SUBPACKAGES = ("calibration", "data", "distribution", "estimation", "inference", "study")
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
FILE_NAME = re.compile(r"# ([\w-]+\.(?:toml|csv|py))\n")
DATA_FILES = (
    "rust/group4_panel.csv",
    "club-stores/clubstore_county.csv",
    "club-stores/ptrans.txt",
    "keane-wolpin/kw_97_data.csv",
)
MARKS = {"tutorial": [], "named-states": [pytest.mark.slow, pytest.mark.optimised]}
# The commands that install or test the project are what CI itself runs.
NOT_RUN_HERE = ("pip", "python", "pytest", "bash", "git", "dask", "mkdocs")


def run_commands(text):
    for line in text.splitlines():
        for command in line.split("&&"):
            words = [word for word in shlex.split(command, comments=True) if not re.match(r"[A-Z_]+=", word)]
            if words and words[0] not in NOT_RUN_HERE:
                assert words[0] == "ddcjax", f"cannot run {command!r}"
                done = subprocess.run([sys.executable, "-m", *words], capture_output=True, text=True)
                assert done.returncode == 0, f"{command}\n{done.stderr}"


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.stem, marks=MARKS.get(page.stem, [pytest.mark.slow]))
        for page in PAGES
        if "```" in page.read_text()
    ],
)
def test_code_blocks_run(page, public_data, tmp_path, monkeypatch):
    for file in DATA_FILES:
        shutil.copy(public_data / file, tmp_path)
    monkeypatch.chdir(tmp_path)
    module = types.ModuleType("__main__")
    for index, (language, text) in enumerate(BLOCK.findall(page.read_text())):
        assert language in ("python", "sh", "toml", "csv", "text"), f"block {index} has no known language"
        if named := FILE_NAME.match(text):
            Path(named[1]).write_text(text[named.end() :] if language == "csv" else text)
        elif language == "python":
            name = f"<{page.name}, block {index}>"
            linecache.cache[name] = (len(text), None, text.splitlines(True), name)
            exec(compile(text, name, "exec"), vars(module))
        elif language == "sh":
            run_commands(text)
    for appendix in tmp_path.glob("results/*/appendix.tex"):
        compile_appendix(appendix)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_resolve(page):
    prose = re.sub(r"`[^`]*`", "", BLOCK.sub("", page.read_text()))
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("package", ["", *SUBPACKAGES])
def test_every_public_name_is_in_the_reference(package):
    listed = set(re.findall(r"`(\w+)", (ROOT / "docs" / "api.md").read_text()))
    module = getattr(ddcjax, package) if package else ddcjax
    assert [name for name in module.__all__ if name not in listed or not hasattr(module, name)] == []
