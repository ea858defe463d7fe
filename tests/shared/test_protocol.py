import re
import zlib
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import chestwave_protocol as protocol
from chestwave.device.frames import FrameDecoder

MESSAGES = st.dictionaries(st.text(), st.integers() | st.text() | st.lists(st.integers()), max_size=4)


@given(MESSAGES)
def test_line_round_trips_without_control_characters(message):
    line = protocol.encode_line(protocol.COMMAND_PREFIX, message)
    assert min(line[:-2]) >= 0x20
    assert protocol.decode_line(line[1:-2]) == message


@given(MESSAGES, st.integers(0), st.integers(1, 255))
def test_changed_byte_invalidates_line(message, offset, bit_mask):
    text = bytearray(protocol.encode_line(protocol.COMMAND_PREFIX, message)[1:-2])
    text[offset % len(text)] ^= bit_mask
    assert protocol.decode_line(bytes(text)) is None


@pytest.mark.parametrize("body", [b"", b"[1]", b"{", b"\xff\xfe\xfd"])
def test_non_object_with_valid_checksum_is_rejected(body):
    assert protocol.decode_line(body + b"*%08x" % zlib.crc32(body)) is None


def test_documented_decoder_and_examples_match_implementation():
    page = (Path(__file__).parents[2] / "docs/protocol.md").read_text(encoding="utf-8")
    namespace = {}
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], namespace)
    data = bytes.fromhex("".join(re.findall(r"^    ((?:[0-9a-f]{2} ?){28})$", page, re.MULTILINE)))
    frames = FrameDecoder().feed(data)
    fields = (frames.sequence, frames.time_us, frames.airflow, frames.counts.reshape(-1, 30), frames.status)
    assert list(namespace["frames"](data)) == [tuple(field[0].tolist() for field in fields)]
    lines = re.findall(r"^    [#!](\{.*)$", page, re.MULTILINE)
    assert [protocol.decode_line(line.encode())["tag"] for line in lines] == [7, 7]
