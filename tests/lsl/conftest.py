import os
import uuid

import pytest

from loopback import LSL_SETTINGS


@pytest.fixture(scope="session")
def pylsl(tmp_path_factory):
    """Return pylsl, restricted to loopback and to this test run. liblsl reads its configuration once."""
    settings = tmp_path_factory.mktemp("lsl") / "loopback.cfg"
    settings.write_text(f"{LSL_SETTINGS}[lab]\nSessionID = {uuid.uuid4().hex}\n[log]\nlevel = -3\n")
    os.environ["LSLAPICFG"] = str(settings)
    return pytest.importorskip("pylsl", reason="needs the lsl extra")
