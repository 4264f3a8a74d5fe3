#!/usr/bin/env python3
"""The root mean square of a series, computed by dask workers that each mount the archive for themselves.

    examples/dask_rms.py examples/archive '@all/X-X1_DEMO/channels/X1:STRAIN/1400000000..+24'

SOURCE may be a URL. The workers then need no shared disk, and each fetches only its own chunks. A folder must be at the
same path on every worker. All read the series through its fingerprint, so if its files change meanwhile the job fails,
and does not mix two versions. Without --scheduler, two worker processes are started on this machine.
"""

import argparse
import json
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from distributed import Client, LocalCluster, Worker, WorkerPlugin, get_worker


class Mount(WorkerPlugin):
    """Mounts on each worker, also on one that joins later, and unmounts when the worker ends."""

    name = "gwfs"

    def __init__(self, source: str) -> None:
        self.source = source

    def setup(self, worker: Worker) -> None:
        self.point = Path(tempfile.mkdtemp(prefix="gwfs-"))
        subprocess.run(["gwfs", "mount", self.source, self.point], check=True, timeout=60)

    def teardown(self, worker: Worker) -> None:
        subprocess.run(["gwfs", "unmount", "--lazy", self.point], check=True, timeout=60)
        self.point.rmdir()


def path_here(series: str) -> Path:
    mount = get_worker().plugins[Mount.name]
    assert isinstance(mount, Mount)
    return mount.point / series


def pin(series: str) -> str:
    fingerprint = json.loads((path_here(series) / "info.json").read_bytes())["fingerprint"]
    if fingerprint is None:
        raise ValueError(f"{series} has too many files for a fingerprint; take a shorter slice")
    return f"{series}/fingerprint={fingerprint}"


def open_here(series: str) -> zarr.Array[Any]:
    return zarr.open_array(path_here(series) / "data.zarr", mode="r")


def count_chunks(series: str) -> int:
    return open_here(series).cdata_shape[0]


def sum_chunk(number: int, series: str) -> tuple[float, int, str]:
    values = np.abs(np.asarray(open_here(series).blocks[number], np.complex128))
    return float(np.sum(values**2)), values.size, get_worker().address


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("source", help="a folder, a data file or a list; by its path or its URL")
    parser.add_argument("series", help="a path inside the mount")
    parser.add_argument("--scheduler", help="the address of a running scheduler")
    arguments = parser.parse_args()
    cluster = arguments.scheduler or LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    source = arguments.source if "://" in arguments.source else str(Path(arguments.source).resolve())
    with Client(cluster) as client:
        client.register_plugin(Mount(source))
        try:
            series = client.submit(pin, arguments.series).result()
            chunks = client.submit(count_chunks, series).result()
            parts = client.gather(client.map(sum_chunk, range(chunks), series=series))
        finally:
            client.unregister_worker_plugin(Mount.name)
    if isinstance(cluster, LocalCluster):
        cluster.close()
    squares, counts, workers = zip(*parts, strict=True)
    print(f"{np.sqrt(sum(squares) / sum(counts))} from {chunks} chunks on {len(set(workers))} workers")


if __name__ == "__main__":
    main()
