"""Writing a new study file. A copy of a bundled one imports neither pandas nor JAX."""

from collections.abc import Mapping
from pathlib import Path

from ddcjax.errors import InputError, suggestion
from ddcjax.study.spec.source import BUNDLED, bundled_names


def write_study(path: Path, origin: str, settings: Mapping[str, str]) -> Path:
    """Write a study at `path`, which must be new. `settings` names columns and the form of a data file."""
    path = path.expanduser()
    path = path if path.suffix else path.parent / f"{path.name}.toml"
    if path.suffix.casefold() != ".toml":
        raise InputError(
            f"A study file ends in .toml. For a data file, type: ddcjax new study.toml --from {path}"
        )
    if origin in bundled_names():
        if settings:
            raise InputError("--set is for a draft from a data file. Edit the copy of a bundled study.")
        text = (BUNDLED / f"{origin}.toml").read_text(encoding="utf-8")
    elif not Path(origin).suffix and not Path(origin).exists():
        raise InputError(
            f"There is no data file or bundled study {origin!r}. {suggestion(origin, bundled_names())}"
        )
    else:
        from ddcjax.study.draft.tables import draft

        text = draft(Path(origin).expanduser(), path.parent, settings)
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        raise InputError(f"{path} already exists. Choose another name, or remove it.") from None
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None
    return path
