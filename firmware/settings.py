"""The board's settings. `chestwave flash --config` validates them, and writes every key."""

import json

import chestwave_protocol as protocol

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any, TypeAlias

    Settings: TypeAlias = dict[str, Any]


def load_settings() -> "Settings":
    try:
        with open(protocol.SETTINGS_FILE) as file:
            settings: Settings = json.load(file)
    except OSError:
        return protocol.DEFAULT_SETTINGS
    return settings
