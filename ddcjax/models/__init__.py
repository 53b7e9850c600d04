"""Bundled models. Each is an ordinary user of the public interface."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach(
    __name__,
    submodules=[
        "bus",
        "duopoly",
        "dynamic_entry",
        "entry_exit",
        "entry_game",
        "keane_wolpin",
        "life_cycle",
        "marital_premium",
        "matching",
        "static_choice",
    ],
)
