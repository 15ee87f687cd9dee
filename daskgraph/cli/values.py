"""Turn the text after a flag into its value."""

import json
import math
import re
from argparse import ArgumentTypeError
from contextlib import suppress
from typing import Any


def count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise ArgumentTypeError(f"{text!r} is not a whole number of at least 1")
    return int(text)


def seconds(text: str) -> float:
    with suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise ArgumentTypeError(f"{text!r} is not a positive number of seconds")


def period(text: str) -> float | str:
    """A number counts samples, and any other text is a duration."""
    with suppress(ValueError):
        return float(text)
    return text


def path(text: str) -> str:
    """Refuse what an unset shell variable leaves, which would mean the working directory."""
    if not text:
        raise ArgumentTypeError("it is empty")
    return text


def part(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"(\d+)/(\d+)", text)
    if not match or not 1 <= int(match[1]) <= int(match[2]):
        raise ArgumentTypeError(f"{text!r} is not I/N with I from 1 to N, such as 3/8")
    return int(match[1]), int(match[2])


def option(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not name or not equals:
        raise ArgumentTypeError(f"{text!r} is not NAME=VALUE, such as threshold=0.1")
    for parse in (json.loads, float):  # JSON has no ".5"
        with suppress(ValueError):
            return name, parse(value)
    return name, value


def json_object(text: str) -> dict[str, Any]:
    with suppress(ValueError):
        if isinstance(found := json.loads(text), dict):
            return found
    # The text is not quoted back, since it may hold a secret.
    raise ArgumentTypeError("""it is not a JSON object, such as '{"anon": true}'""")


def p_value(text: str) -> float:
    with suppress(ValueError):
        if 0 <= float(text) <= 1:
            return float(text)
    raise ArgumentTypeError(f"{text!r} is not a p-value from 0 to 1, such as 0.05")
