import pytest

from ddcjax.cli import cache


@pytest.fixture(scope="module", autouse=True)
def unchanged_cache_settings():
    """A command that runs inside the tests' process must not change JAX's settings for later tests."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cache, "_keep_compiled_programs", lambda: None)
        yield
