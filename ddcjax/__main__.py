"""``python -m ddcjax`` is the ``ddcjax`` command."""

from ddcjax.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
