import os

import pytest


def lacking(reason):
    """Skip a test that needs a real part which this machine lacks. Where every part must be present, fail it."""
    if os.environ.get("STREAMER_TEST_NO_SKIPS"):
        pytest.fail(reason)
    pytest.skip(reason)
