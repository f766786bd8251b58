import shutil
from contextlib import ExitStack, closing

import pytest

from csslm.service import upkeep
from tests.service.rig import OF_A_TABLE, FitHere, Rig, insert, readings

HOOK = '[[notify]]\nwebhook = "http://127.0.0.1:9/unused"\n'


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Start a service from a file's text."""
    monkeypatch.setattr(upkeep, "Fit", FitHere)
    with ExitStack() as stack:
        yield lambda text: stack.enter_context(closing(Rig(tmp_path, text)))


@pytest.fixture(scope="session")
def fitted_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fitted")
    insert(folder, readings(0, 600))
    with pytest.MonkeyPatch.context() as patch, closing(Rig(folder, OF_A_TABLE)) as rig:
        patch.setattr(upkeep, "Fit", FitHere)
        rig.turn(600)
    return folder


@pytest.fixture
def rig(fitted_folder, tmp_path, start):
    """It has fitted ten hours of three hosts in a table, and has a webhook whose messages stay in the outbox."""
    shutil.copytree(fitted_folder, tmp_path, dirs_exist_ok=True)
    (rig := start(OF_A_TABLE + HOOK)).turn(600)
    return rig
