"""Graphs as HTML for notebooks. Colours are inherited or translucent, to suit any theme."""

import base64
import struct
import zlib
from collections.abc import Iterable
from html import escape

import numpy as np
import xarray as xr

from daskgraph.plotting.names_and_edges import pooled, short_names, shorten
from daskgraph.solvers import Diagnostics

THUMBNAIL_PIXELS = 112
BLUE = (47, 129, 230)
RULE = "1px solid rgba(128,128,128,.35)"
MUTED = "opacity:.75"
WARNING = (
    "border-left:3px solid #e69f00;background:rgba(230,159,0,.12);padding:2px 8px;margin:4px 0"
)


def page(kind: str, subject: str, cards: Iterable[str], notes: Iterable[str] = ()) -> str:
    heading = _div(f"<b>{kind}</b> {_span(subject, MUTED)}", "padding-bottom:6px")
    heading += "".join(_div(_span(note, MUTED), "padding-bottom:6px") for note in notes)
    return _div(heading + "".join(cards), "max-width:760px;line-height:1.45;overflow-wrap:anywhere")


def card(
    adjacency: xr.DataArray, found: Diagnostics, counts: str, notes: Iterable[str] = ()
) -> str:
    """A thumbnail of the adjacency, beside what it is and how far to trust it."""
    names = short_names(adjacency)
    shown = names if len(names) <= 6 else [*names[:3], "…", *names[-2:]]
    lines = [
        _div(f"<b>{_span(shorten(adjacency.dims[0], 80))}</b>&ensp;{_span(counts)}"),
        _div(_span(" · ".join(shown), MUTED)),
        *(_div(_span(note)) for note in notes),
        _div(_span(found.reason)),
        *(_div(_span(shorten(message, 600)), WARNING) for message in found.warnings),
        f"<details><summary style='cursor:pointer;{MUTED}'>Diagnostics</summary>"
        f"{_measurements(found)}</details>",
    ]
    style = f"display:flex;gap:14px;align-items:flex-start;padding:10px 0;border-top:{RULE}"
    return _div(_thumbnail(adjacency) + _div("".join(lines), "flex:1;min-width:0"), style)


def _div(content: str, style: str = "") -> str:
    return f"<div style='{style}'>{content}</div>" if style else f"<div>{content}</div>"


def _span(text: str, style: str = "") -> str:
    # The classes keep MathJax 2 and 3 from typesetting what lies between dollar signs.
    return f"<span class='tex2jax_ignore mathjax_ignore' style='{style}'>{escape(text)}</span>"


def _measurements(found: Diagnostics) -> str:
    entries = [
        _span(name, MUTED) + _span(_readable(value))
        for name, value in vars(found).items()
        if value is not None and name not in ("reason", "warnings")
    ]
    grid = "display:grid;grid-template-columns:max-content auto;column-gap:14px;font-size:.9em"
    return _div("".join(entries), grid)


def _readable(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
    return shorten(value, 200)


def _thumbnail(adjacency: xr.DataArray) -> str:
    squares, _ = pooled(adjacency, THUMBNAIL_PIXELS)
    pixels = np.empty((*squares.shape, 4), np.uint8)
    pixels[..., :3] = BLUE
    pixels[..., 3] = np.where(squares > 0, 63 + 24 * np.ceil(8 * squares.clip(0, 1)), 0)
    source = f"data:image/png;base64,{base64.b64encode(_png(pixels)).decode()}"
    size = f"width:{THUMBNAIL_PIXELS}px;height:{THUMBNAIL_PIXELS}px"
    # Small squares would be uneven if they were pixelated.
    rendering = "pixelated" if 2 * len(squares) <= THUMBNAIL_PIXELS else "auto"
    style = f"{size};flex:none;margin:0;image-rendering:{rendering};border:{RULE}"
    return f"<img alt='adjacency matrix' src='{source}' style='{style}'>"


def _png(pixels: np.ndarray) -> bytes:
    """Encode RGBA bytes here, so that a repr needs no imaging library."""

    def chunk(body: bytes) -> bytes:
        return struct.pack(">I", len(body) - 4) + body + struct.pack(">I", zlib.crc32(body))

    header = struct.pack(">IIBBBBB", pixels.shape[1], pixels.shape[0], 8, 6, 0, 0, 0)
    rows = zlib.compress(b"".join(b"\0" + row.tobytes() for row in pixels))
    return b"\x89PNG\r\n\x1a\n" + b"".join(map(chunk, (b"IHDR" + header, b"IDAT" + rows, b"IEND")))
