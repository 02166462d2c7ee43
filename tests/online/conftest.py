import pytest

import tests.online.loopback  # noqa: F401
from tests.online.streams import Speller


@pytest.fixture(scope="session")
def speller(tmp_path_factory):
    return Speller(tmp_path_factory.mktemp("speller"))
