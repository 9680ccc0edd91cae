import pytest

from subgrad.methods.bundle import choice


@pytest.fixture(params=["compiled", "conic"])
def every_master(request, monkeypatch):
    """Run the test with each master problem as the first, wherever the model allows it."""
    monkeypatch.setattr(choice, "_pays", lambda model: request.param == "conic")
    return request.param
