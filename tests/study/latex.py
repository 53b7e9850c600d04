"""What pdflatex makes of an appendix."""

import re
import shutil
import subprocess
import tempfile

import pytest


def compile_appendix(path):
    """It must compile with no error and no missing character, and nothing may run off the page."""
    if shutil.which("pdflatex") is None:
        pytest.skip("install pdflatex")
    with tempfile.TemporaryDirectory() as out:
        command = [
            "pdflatex",
            "-interaction=nonstopmode",
            "-no-shell-escape",
            f"-output-directory={out}",
            path.name,
        ]
        done = subprocess.run(
            command, cwd=path.parent, capture_output=True, text=True, errors="replace", timeout=200
        )
    assert done.returncode == 0 and "Output written" in done.stdout, done.stdout[-3000:]
    assert re.findall(r"Overfull.*|Missing character.*", done.stdout) == []
