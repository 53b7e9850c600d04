import pytest

from ddcjax.cli import commands


@pytest.fixture(scope="module", autouse=True)
def no_persistent_cache():
    """A command that runs inside the tests' process must not change JAX's settings for later tests."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(commands, "keep_compiled_programs", lambda: None)
        yield
