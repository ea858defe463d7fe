import os
import subprocess
import sys

from tests.io.tables import save, text


def test_character_outside_the_code_page_is_escaped(tmp_path):
    command = [sys.executable, "-m", "chestwave", "info", str(save(tmp_path, text(), "Łódź →.csv"))]
    result = subprocess.run(
        command, capture_output=True, env=os.environ | {"PYTHONIOENCODING": "cp1252"}, check=True
    )
    assert r"\u0141ód\u017a \u2192" in result.stdout.decode("cp1252")
