import json
import shlex
import subprocess
import sys

import pytest

from accuracy import recordings


def test_scores_match_independent_scorer(real_data):
    command = f"{shlex.quote(sys.executable)} -m chestwave analyze --method robustica"
    scorer = [sys.executable, real_data / "score.py", "--json", "--groups", "rig", "--command", command]
    expected = json.loads(subprocess.run(scorer, capture_output=True, check=True).stdout)
    assert expected["rig"]["nmse_regular"] <= 0.25
    cases = recordings.load_cases(real_data / "recordings", ("rig",))["rig"]
    actual = recordings.score_cases(
        "rig", [(case, recordings.analyze_blind(case, "robustica").measures) for case in cases]
    )
    assert actual == pytest.approx({name: expected["rig"][name] for name in actual}, abs=0.001)


def test_replace_table_changes_only_named_table():
    page = recordings.ACCURACY_PAGE.read_text(encoding="utf-8")
    replaced = recordings.replace_table(page, "methods", "| new |")
    assert "| auto | auto |" in page
    assert "| auto | auto |" not in replaced
    assert replaced.endswith(page[page.rindex("<!-- end of table -->") :])
    assert replaced.startswith(page[: page.index("<!-- table: methods -->")])
    assert recordings.replace_table(replaced, "methods", "| new |") == replaced
