#!/usr/bin/env python3
"""The root mean square of a series, computed by dask workers that have the gwfs package, and no mount.

    examples/dask_rms.py examples/archive '@all/X-X1_DEMO/channels/X1:STRAIN/1400000000..+24'

SOURCE may be a URL. The workers then need no shared disk, and each fetches only its own chunks. A folder must be at the
same path on every worker. All read the series through its fingerprint, so if its files change meanwhile the job fails,
and does not mix two versions. Without --scheduler, two worker processes are started on this machine.
"""

import argparse

import dask.array
import gwfs
import numpy as np
from distributed import Client, LocalCluster


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("source", help="a folder, a data file or a list; by its path or its URL")
    parser.add_argument("series", help="a path in its tree")
    parser.add_argument("--scheduler", help="the address of a running scheduler")
    arguments = parser.parse_args()

    fingerprint = gwfs.open(arguments.source).info(arguments.series)["fingerprint"]
    if fingerprint is None:
        parser.error(f"{arguments.series} has too many files for a fingerprint; take a shorter slice")
    url = f"gwfs://{arguments.series}/fingerprint={fingerprint}/data.zarr"
    values = dask.array.from_zarr(url, storage_options={"source": arguments.source})
    mean_square = (abs(values.astype(np.complex128)) ** 2).mean()

    cluster = arguments.scheduler or LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with Client(cluster):
        print(f"{np.sqrt(mean_square.compute())} from {values.npartitions} chunks")
    if isinstance(cluster, LocalCluster):
        cluster.close()


if __name__ == "__main__":
    main()
