import pytest

from subgrad.methods.bundle import choice


@pytest.fixture(params=["compiled", "conic"])
def every_master(request, monkeypatch):
    """Run the test with each master problem as the first, wherever the model allows it."""
    monkeypatch.setattr(choice, "_pays", lambda model: request.param == "conic")
    return request.param


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A conic step takes a thousand times as long, so its larger cases belong to the trials."""
    for item in items:
        given = item.callspec.params if hasattr(item, "callspec") else {}
        if given.get("every_master") == "conic" and given.get("n", 0) > 5:
            item.add_marker(pytest.mark.trial)
