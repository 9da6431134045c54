import pytest


@pytest.fixture(params=["auxiliary", "iterated"])
def either_way(request, monkeypatch):
    """The smaller factors as parameters, and by conjugate gradients as if they were large."""
    if request.param == "iterated":
        monkeypatch.setattr("hoij.models._absorb.MAX_AUXILIARY", 0)
