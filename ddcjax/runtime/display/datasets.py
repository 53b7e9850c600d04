"""Results over a grid as xarray data sets."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    import xarray


class OnGrid(NamedTuple):
    """Arrays, or nested dicts of them, whose first axes are `axes`. Those in `value` go by their own names."""

    axes: Mapping[str, Any]
    value: Mapping[str, Any]
    others: Mapping[str, Any]


def _leaves(tree: Mapping[str, Any], *path: str) -> Iterator[tuple[tuple[str, ...], np.ndarray]]:
    for key, item in tree.items():
        if isinstance(item, Mapping):
            yield from _leaves(item, *path, key)
        elif item is not None:
            yield (*path, key), np.asarray(item)


def to_dataset(parts: list[OnGrid], attributes: Mapping[str, str]) -> "xarray.Dataset":
    """A variable for each array, named by its keys, such as "derivative.RC.beta"."""
    try:
        import xarray
    except ImportError as error:
        raise ImportError(
            "to_xarray() needs xarray. Install it, or ddcjax with the extra 'xarray'."
        ) from error

    coordinates = {name: np.asarray(values) for part in parts for name, values in part.axes.items()}
    taken = {*coordinates, *(name for part in parts for name in part.others)}
    ranks = {name: np.ndim(array) - len(part.axes) for part in parts for name, array in part.value.items()}
    variables = {}
    for axes, value, others in parts:
        arrays = {name if name not in taken else f"value.{name}": array for name, array in value.items()}
        arrays |= {f"{name}_" if name in coordinates else name: item for name, item in others.items()}
        for path, array in _leaves(arrays):
            name, own = ".".join(path), array.shape[len(axes) :]
            # A target's own axes are shared with its errors and derivatives, so that those broadcast against it.
            owners = [f"{key}_dim_{axis}" for key in dict.fromkeys(path) for axis in range(ranks.get(key, 0))]
            extra = [*owners, *(f"{name}_dim_{axis}" for axis in range(len(owners), len(own)))]
            variables[name] = ([*axes, *extra[: len(own)]], array)
    return xarray.Dataset(variables, coordinates, dict(attributes))
