"""Converts between the state and `store.json`, whose keys are each `json_key` of `records.py`."""

import json
from typing import Any

from pydantic_core import to_json

from .records import ServerState

FORMAT = 2
Json = dict[str, Any]


def encode_state(state: ServerState) -> bytes:
    """Return the content of `store.json` for `state`."""
    return to_json({"format": FORMAT} | state.model_dump(), indent=1) + b"\n"


def decode_state(document: Json) -> ServerState:
    """Validate the keys of `store.json` other than `format`. An unknown key is an error."""
    return ServerState.from_json(json.dumps(document))
