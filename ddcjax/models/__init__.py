"""Bundled models. Each is an ordinary user of the public interface."""
