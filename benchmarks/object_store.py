"""Time the covariance pass over a slow network, beside Zarr's own `array[:]`.

    python benchmarks/object_store.py [--chunks N] [--delay SECONDS] [--repeat N]

A web server on loopback, in a process of its own, waits before it answers each request. The same
small chunks are stored one to a file, and then in four shards. Both sides start from the URL.
"""

import argparse
import asyncio
import multiprocessing
import socket
import statistics
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr
from aiohttp import web

import daskgraph as dg

CHUNK = (4, 32, 32)  # 16 kB of float32


def serve(listener: socket.socket, folder: str, delay: float, count: Any) -> None:
    async def answer(request: web.Request) -> web.StreamResponse:
        count.value += 1
        await asyncio.sleep(delay)
        path = Path(folder, request.match_info["key"])
        return web.FileResponse(path) if path.is_file() else web.Response(status=404)

    app = web.Application()
    app.router.add_get("/{key:.*}", answer)
    web.run_app(app, sock=listener, print=None)


def ours(url: str) -> None:
    dg.mode_covariances(url, sample_dims="time", progress=False)


def peer(url: str) -> None:
    zarr.open_array(f"{url}/x", mode="r")[:]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--chunks", type=int, default=2000)
    parser.add_argument("--delay", type=float, default=0.03, help="seconds for each request")
    parser.add_argument("--repeat", type=int, default=3, help="runs of each; the median is shown")
    args = parser.parse_args()
    shape = (args.chunks * CHUNK[0], *CHUNK[1:])
    values = np.random.default_rng(0).standard_normal(shape, "f4")
    data = xr.Dataset({"x": (("time", "lat", "lon"), values)}, {"time": np.arange(shape[0])})
    layouts = {"chunks": None, "shards": (args.chunks // 4 * CHUNK[0], *CHUNK[1:])}
    context = multiprocessing.get_context("spawn")
    count = context.RawValue("q")
    with (
        tempfile.TemporaryDirectory() as folder,
        socket.create_server(("127.0.0.1", 0)) as listener,
    ):
        server = context.Process(target=serve, args=(listener, folder, args.delay, count))
        server.daemon = True
        server.start()
        print("| Layout | daskgraph | Zarr's `array[:]` | Ratio |\n|---|---|---|---|")
        for name, shards in layouts.items():
            encoding = {"x": {"chunks": CHUNK, "shards": shards}}
            data.to_zarr(Path(folder, name), encoding=encoding, consolidated=True)
            url = f"http://127.0.0.1:{listener.getsockname()[1]}/{name}"
            zarr.open_group(url, mode="r")  # waits for the server
            seconds, requests = {ours: [], peer: []}, {}
            for read in [ours, peer] * args.repeat:
                start, before = time.perf_counter(), count.value
                read(url)
                seconds[read].append(time.perf_counter() - start)
                requests[read] = count.value - before
            median = {read: statistics.median(times) for read, times in seconds.items()}
            cells = " | ".join(f"{median[r]:.2f} s, {requests[r]:,} requests" for r in median)
            print(f"| {name} | {cells} | {median[ours] / median[peer]:.2f} |", flush=True)


if __name__ == "__main__":
    main()
