"""Panels and file readers."""

from ddcjax.data.counts import Counts
from ddcjax.data.panel import Panel
from ddcjax.data.reading import read_panel
from ddcjax.data.rust import read_rust

__all__ = ["Counts", "Panel", "read_panel", "read_rust"]
