import pytest

from chestwave.core.errors import ChestwaveError
from chestwave.study.session import read_session

STEP = '[[step]]\nposture = " sitting "\nseconds = 60\n'


def parse_session(directory, text):
    (directory / "session.toml").write_text(text, encoding="utf-8")
    return read_session(directory / "session.toml")


def test_text_is_stripped_and_cues_are_sorted(tmp_path):
    session = parse_session(tmp_path, STEP + 'inhale_at_s = 10\ncues = [{at_s = 8, text = " Wait "}]')
    (step,) = session.steps
    assert (session.rest_s, step.posture, step.duration_s, step.prompt) == (30, "sitting", 60, "")
    expected = [(7, "breathe out, and wait"), (8, "Wait"), (10, "inhale")]
    assert [(cue.time_s, cue.text) for cue in step.cues] == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "has no step"),
        ("rest = 5\n" + STEP, "unknown field `rest`"),
        ("rest_s = -1\n" + STEP, "rest_s"),
        ("[step]\nposture = 'a'", "Expected `array`"),
        (STEP.replace("sitting", ""), r"step\[0\].posture"),
        (STEP.replace("60", "true"), r"step\[0\].seconds"),
        (STEP.replace("60", "nan"), r"step\[0\].seconds"),
        (STEP.replace("seconds = 60", ""), "missing required field `seconds`"),
        (STEP + "inhale_at_s = 2", "inhale_at_s"),
        (STEP + "inhale_at_s = 61", "cue at 61 s is after the step's end at 60 s"),
        (STEP + "cues = [{at_s = 1, text = 'a', bell = true}]", "unknown field `bell`"),
    ],
)
def test_invalid_protocol_is_rejected_with_the_cause(tmp_path, text, cause):
    with pytest.raises(ChestwaveError, match=rf"session\.toml: .*{cause}"):
        parse_session(tmp_path, text)
