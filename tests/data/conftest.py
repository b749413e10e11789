import pytest

from tests.data.samples import tables


@pytest.fixture
def survey():
    return tables()[0]


@pytest.fixture
def census():
    return tables()[1]
