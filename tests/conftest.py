import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.support.needs import lacking

settings.register_profile("seeded", derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def public_data():
    """The folder of public event streams, which are not part of the project."""
    folder = os.environ.get("STREAMER_TEST_DATA")
    if not folder:
        lacking("STREAMER_TEST_DATA does not name the folder of public event streams")
    return Path(folder)
