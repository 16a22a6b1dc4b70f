import pytest
from hypothesis import settings

import repairable as rp

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def default_settings():
    limits = rp.set_limits()
    yield
    rp.set_threads(None)
    rp.set_limits(**limits)
