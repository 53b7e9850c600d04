"""Files written in each format version. They stand for users' files, so they are never written again."""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import ddcjax as dj
from ddcjax.runtime.parallel.blocks import run_blocks
from ddcjax.runtime.storage.result_files import FORMAT_VERSION
from tests.released import interface
from tests.runtime.toys import assert_same, notebook, squares

FOLDERS = [Path(__file__).parent / f"format_{version}" for version in range(1, FORMAT_VERSION + 1)]
RELEASED = json.loads((Path(__file__).parents[1] / "released" / "0.1.0.json").read_text())["stored"]

RESULTS = [path for folder in FOLDERS for path in sorted(folder.glob("results*.h5"))]

result_files = pytest.mark.parametrize("path", RESULTS, ids=lambda path: f"{path.parent.name}-{path.stem}")
versions = pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)


def nodes(path):
    """The attributes and the content of every node."""
    found = {}

    def visit(name, node):
        found[name] = dict(node.attrs), node[()] if hasattr(node, "dtype") else None

    with h5py.File(path) as file:
        file.visititems(visit)
    return found


@result_files
def test_every_kind_of_result_opens_whole(path, tmp_path):
    loaded = dj.load(path)
    assert all(result.kind == kind for kind, result in loaded.items())
    dj.save(loaded, tmp_path / "again.h5")
    again = nodes(tmp_path / "again.h5")
    for name, node in nodes(path).items():
        np.testing.assert_equal(again[name], node, err_msg=name)
    with h5py.File(path) as file:
        assert path.parent.name == f"format_{file.attrs['format_version']}"


def test_some_file_holds_each_kind_that_can_be_stored():
    assert {kind for path in RESULTS for kind in dj.load(path)} >= interface.stored_kinds().keys() - {"store"}


def test_version_1_holds_every_released_kind_and_field():
    loaded = dj.load(FOLDERS[0] / "results.h5")
    assert len(loaded) == 26 and loaded["fit"].params == pytest.approx(notebook().fit.params, rel=1e-9)
    with h5py.File(FOLDERS[0] / "results.h5") as file:
        assert {kind: set(node) for kind, node in file["result"].items()} == {
            kind: set(fields) for kind, fields in RELEASED.items()
        }


def test_a_result_with_new_fields_is_not_saved_as_version_1(tmp_path):
    loaded, kinds = dj.load(FOLDERS[0] / "results.h5"), interface.stored_kinds()
    grown = [kind for kind in RELEASED if interface.stored_fields(kinds[kind]).keys() > RELEASED[kind].keys()]
    assert "sweep" in grown
    dj.save({kind: loaded[kind] for kind in grown}, tmp_path / "grown.h5")
    with h5py.File(tmp_path / "grown.h5") as file:
        assert file.attrs["format_version"] > 1


def test_version_2_holds_what_version_1_could_not():
    old, new = (dj.load(folder / "results.h5") for folder in FOLDERS[:2])
    assert old["sweep"].past_end is None and not old["study"].failures and old["sensitivity"].unread == ()
    # The minimum of (t² - 1)² / 4 - g t near t = -1 vanishes at g = 2 / √27.
    for kind in ("sweep", "interval_bounds"):
        np.testing.assert_allclose(new[kind].branch_ends, [[2 / np.sqrt(27)]], rtol=1e-5)
    assert new["sweep"].past_end.tolist() == [False, False, True]
    assert new["sensitivity"].unread == ("idle",) and "sweep" in new["study"].failures


@result_files
def test_every_kind_of_result_prints_and_plots(path):
    for kind, result in dj.load(path).items():
        assert result.title() in str(result) and len(result.to_frame()) and "tabular" in result.to_latex(), (
            kind
        )
        assert result.plot().axes, kind


@versions
def test_a_store_is_read_and_not_computed_again(folder, tmp_path):
    store = shutil.copy(folder / "store.h5", tmp_path)
    assert_same(run_blocks(None, 10, 4, identity="one", store=store), squares(0, 10))


def sweep(fit, store=None, last=0.95):
    return dj.sweep(fit, {"beta": np.linspace(0, last, 40)}, notebook().targets, store=store)


def bootstrap(fit, store=None, seed=3):
    return dj.bootstrap(fit, notebook().targets, replicates=40, seed=seed, store=store)


@versions
@pytest.mark.parametrize(("analysis", "option"), [(sweep, 0.9), (bootstrap, 4)], ids=["sweep", "bootstrap"])
def test_a_half_finished_store_opens_and_resumes_for_its_own_call_alone(folder, analysis, option, tmp_path):
    model, store = notebook(), shutil.copy(folder / f"half_{analysis.__name__}.h5", tmp_path)
    half = dj.load(store)
    assert half.finished.tolist() == [True] * 20 + [False] * 20

    def fitted(keep, counts):
        changed = dj.Model(model.utility, np.stack([keep, np.tile(keep[0], (8, 1))]), ("keep", "replace"))
        return dj.estimate(dj.NFXP(changed, counts), model.fit.params, model.fit.fixed)

    slower = 0.999 * model.keep + 0.001 * np.eye(8)
    for other in (fitted(slower, model.counts), fitted(model.keep, model.counts + np.eye(8, 2))):
        with pytest.raises(dj.InputError, match="other data, another model"):
            analysis(other, store)
    with pytest.raises(dj.InputError, match="other data, another model"):
        analysis(model.fit, store, option)
    assert_same(dj.load(store), half)

    resumed = analysis(fitted(model.keep * (1 + 2e-16), model.counts), store)
    assert_same(resumed.value, analysis(model.fit).value, 1e-8)
    assert_same(resumed.value["RC"][:20], half.arrays["value"][:20, 0], 1e-8)
    assert dj.load(store).finished.all()
