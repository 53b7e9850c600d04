"""The kind of device that a program is traced for."""

import jax


def platform() -> str:
    """That of the device in use: the one that `jax.default_device` names, or else JAX's first."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.default_backend() if chosen is None else getattr(chosen, "platform", chosen)
