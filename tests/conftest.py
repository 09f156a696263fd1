import pytest

from tests.support import SHARED_DATA


@pytest.fixture(scope="session")
def real_data():
    """The folder of published data sets, which the project may not redistribute."""
    if not SHARED_DATA.is_dir():
        pytest.skip("the published data sets are not on this machine (set RPPI_DATA to their folder)")
    return SHARED_DATA
