import json
import os

import h5py
import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

import ddcjax as dj
from tests.runtime.toys import full_disk, line_fit, line_grid

texts = st.text(st.characters(exclude_categories=["Cs"], exclude_characters="\0"), max_size=6)
leaves = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(-(2**63), 2**63 - 1),
    st.floats(),
    texts,
    arrays(st.sampled_from(["f8", "f4", "i8", "?"]), array_shapes(min_side=0, max_side=3)),
)
keys = texts | st.sampled_from(["", ".", "..", "%", "a/b", "%2E", "cost[0,1]"])
trees = st.recursive(
    leaves,
    lambda inner: st.lists(inner, max_size=3) | st.tuples(inner) | st.dictionaries(keys, inner, max_size=3),
)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "result.h5"


def assert_identical(found, expected):
    assert type(found) is type(expected)
    if isinstance(expected, dict):
        assert list(found) == list(expected)
        found, expected = list(found.values()), list(expected.values())
    if isinstance(expected, list | tuple):
        for pair in zip(found, expected, strict=True):
            assert_identical(*pair)
    else:
        np.testing.assert_array_equal(found, expected, strict=True)


@given(tree=st.dictionaries(keys, trees, max_size=4))
def test_any_tree_comes_back_as_it_was(tmp_path_factory, tree):
    path = tmp_path_factory.mktemp("tree") / "tree.h5"
    dj.save(tree, path)
    assert_identical(dj.load(path), tree)


def test_a_file_names_its_inputs_and_libraries_and_holds_only_plain_data(path):
    sweep = dj.sweep(line_fit(), line_grid(5))
    dj.save(sweep, path)
    assert str(dj.load(path)) == str(sweep)
    with h5py.File(path) as file:
        assert file.attrs["format_version"] == 2 and file["result"].attrs["kind"] == "sweep"
        assert file.attrs["fingerprint"] == sweep.fingerprint and len(sweep.fingerprint) == 64
        assert json.loads(file.attrs["versions"])["jax"] == jax.__version__
        np.testing.assert_array_equal(file["result/value/x"], sweep.value["x"])
    assert b"ddcjax." not in path.read_bytes(), "no module path may enter the format"


@pytest.mark.parametrize(
    "node", [len, pd.DataFrame({"a": [1]}), {1: 2}, np.array([None]), 10**30, "a\0b", 1j]
)
def test_what_cannot_be_stored_is_named_and_the_old_file_kept(path, node):
    dj.save({"old": 1}, path)
    with pytest.raises(dj.InputError, match="/result/new is a .* that cannot be stored"):
        dj.save({"first": 1.0, "new": node}, path)
    assert dj.load(path) == {"old": 1} and os.listdir(path.parent) == [path.name]


def test_a_full_disk_leaves_the_old_file(path):
    dj.save({"old": 1}, path)
    with full_disk(20_000), pytest.raises(dj.InputError, match="earlier file there is unchanged"):
        dj.save({"new": np.ones(10_000)}, path)
    assert dj.load(path) == {"old": 1} and os.listdir(path.parent) == [path.name]


def test_a_cut_or_changed_file_is_refused_or_still_right(path):
    tree = {"value": {"RC": np.linspace(1, 2, 50)}, "name": "bus", "list": [1, None]}
    dj.save(tree, path)
    whole, refusals = path.read_bytes(), 0
    for length in (0, 7, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:length])
        with pytest.raises(dj.InputError, match="truncated, damaged"):
            dj.load(path)
    for place in np.random.default_rng(0).integers(len(whole), size=100):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :])
        try:
            assert_identical(dj.load(path), tree)
        except dj.InputError:
            refusals += 1
    assert refusals > 10


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda file: file.attrs.modify("format_version", 3), "format version 3.*Upgrade"),
        (lambda file: file.attrs.pop("format"), "ddcjax did not write it"),
        (lambda file: file["result"].attrs.create("kind", "horoscope"), "'horoscope' result, unknown here"),
        (lambda file: file["result"].move("steps", "strides"), "does not fit this ddcjax"),
    ],
)
def test_a_file_from_elsewhere_is_explained(path, change, message):
    dj.save(line_fit(), path)
    with h5py.File(path, "r+") as file:
        change(file)
    with pytest.raises(dj.InputError, match=message):
        dj.load(path)


def test_bad_arguments_are_named(path):
    with pytest.raises(dj.InputError, match="and then a path"):
        dj.save(path, {})
    with pytest.raises(dj.InputError, match="There is no file"):
        dj.load(path)
    with pytest.raises(dj.InputError, match="Cannot write"):
        dj.save({}, path / "folder" / "result.h5")
