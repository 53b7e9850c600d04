"""Files written in each format version. They stand for users' files, so they are never written again."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import ddcjax as dj
from ddcjax.runtime.blocks import run_blocks
from ddcjax.runtime.storage import FORMAT_VERSION
from tests.runtime.toys import assert_same, notebook, squares

FOLDERS = [Path(__file__).parent / f"format_{version}" for version in range(1, FORMAT_VERSION + 1)]

pytestmark = pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)


def datasets(path):
    found = {}
    with h5py.File(path) as file:
        file.visititems(lambda name, node: found.update({name: node[()]} if hasattr(node, "dtype") else {}))
    return found


def test_every_kind_of_result_opens_whole(folder, tmp_path):
    loaded = dj.load(folder / "results.h5")
    assert len(loaded) == 26 and all(result.kind == kind for kind, result in loaded.items())
    assert loaded["fit"].params == pytest.approx(notebook().fit.params, rel=1e-9)
    dj.save(loaded, tmp_path / "again.h5")
    again = datasets(tmp_path / "again.h5")
    for name, array in datasets(folder / "results.h5").items():
        np.testing.assert_array_equal(again[name], array, err_msg=name)


def test_every_kind_of_result_prints_and_plots(folder):
    for kind, result in dj.load(folder / "results.h5").items():
        assert result.title() in str(result) and len(result.to_frame()) and "tabular" in result.to_latex(), (
            kind
        )
        assert result.plot().axes, kind


def test_a_store_is_read_and_not_computed_again(folder, tmp_path):
    store = shutil.copy(folder / "store.h5", tmp_path)
    assert_same(run_blocks(None, 10, 4, identity="one", store=store), squares(0, 10))
