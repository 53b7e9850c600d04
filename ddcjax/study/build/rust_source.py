"""The data source "rust": the bus files of Rust (1987), or the package's counts of them."""

from pathlib import Path

from ddcjax.data import read_rust
from ddcjax.dynamic.states import StateSpace, numbered
from ddcjax.errors import InputError
from ddcjax.models import bus
from ddcjax.study.build.observations import Observations
from ddcjax.study.spec.schema import DataSpec, StudySpec, refuse_keys


def from_rusts_files(data: DataSpec, study: StudySpec, folder: Path | None) -> Observations:
    states, reason = study.states, "on Rust's files"
    refuse_keys(data, sorted(data.model_fields_set - {"format", "file", "groups", "skip_first"}), reason)
    if len(states) > 1:
        raise InputError("Rust's files hold one state variable, the mileage.")
    ((name, state),) = states.items()
    refuse_keys(state, ["column", "bins", "levels", "since_reset"], reason)
    size, groups = state.size or 90, ", ".join(map(str, data.groups))
    space = StateSpace({name: numbered(name, size, state.first_state)})
    origin = f"Rust (1987), bus group {groups}"
    if folder is None:
        counts = bus.counts(data.groups, "rust" if data.skip_first else "lau", n_states=size)
        origin += ", as counted in this package"
        return Observations(origin, space, None, data.skip_first, bus.ACTIONS, *counts)
    if folder.expanduser().is_file() and folder.suffix.casefold() != ".asc":
        raise InputError(
            f"This study reads the folder of Rust's .asc files. For a panel, type: ddcjax new --from {folder}"
        )
    panel = read_rust(folder, data.groups, size)
    steps, origin = panel.increment_counts(bus.ACTIONS), f"{origin}, from his files"
    return Observations(origin, space, panel, data.skip_first, bus.ACTIONS, increments=steps)
