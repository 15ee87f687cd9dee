"""How requests are made of a web server. This needs the `http` extra."""

import asyncio
import string
from collections.abc import Mapping
from typing import Any
from urllib.parse import quote

import aiohttp
import yarl

from daskgraph.storage import retry

_BUSY = (429, 500, 502, 503, 504)
_RETRIES = 2  # few, since most callers try again themselves


class _Request(aiohttp.ClientRequest):
    """Sends a query that is text as it was written. Its keys may repeat, or have no value."""

    def __init__(self, method: str, url: yarl.URL, *, params: Any = None, **options: Any) -> None:
        if params and isinstance(params, str):
            query = quote(params, safe=string.punctuation)
            url, params = yarl.URL(f"{url}{'&' if url.query else '?'}{query}", encoded=True), None
        super().__init__(method, url, params=params, **options)


async def _patiently(request: aiohttp.ClientRequest, send: Any) -> aiohttp.ClientResponse:
    """Ask a busy server again here, since fsspec may take its answer for "not found"."""
    for delay in retry.RETRY_DELAYS[:_RETRIES] if request.method in ("GET", "HEAD") else ():
        response = await send(request)
        if response.status not in _BUSY:
            return response
        response.release()
        await asyncio.sleep(delay)
    return await send(request)


def with_defaults(options: Mapping[str, Any]) -> dict[str, Any]:
    """Complete fsspec's options. A range of a compressed answer would count the packed bytes."""
    session = {"request_class": _Request, "middlewares": (_patiently,)}
    return {
        **options,
        "headers": {"Accept-Encoding": "identity", **(options.get("headers") or {})},
        "client_kwargs": session | (options.get("client_kwargs") or {}),
    }
