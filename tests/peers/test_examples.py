"""The guide, the recipes, the README's transcript and the dask job."""

import json
import re
import subprocess
import sys
import threading
import time
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import dask.array
import gwframe
import numpy as np
import pytest
import writing
from PIL import Image
from serving import free_port, running
from writing import START

TOP = Path(__file__).parents[2]
RECIPES = (TOP / "docs/recipes.md").read_text().split("\n## ")[1:]


def output(command, folder):
    ran = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=120, check=False)
    assert ran.returncode == 0, ran.stderr
    return ran.stdout


@pytest.fixture
def example(tmp_path, mount):
    (tmp_path / "mnt").symlink_to(mount(TOP / "examples/archive"))
    (tmp_path / "archive").symlink_to(TOP / "examples/archive")
    return tmp_path


@pytest.mark.parametrize("recipe", RECIPES, ids=lambda recipe: recipe.splitlines()[0])
def test_a_recipe_prints_what_the_page_says(example, recipe):
    (language, code), (_, want) = re.findall(r"```(\w+)\n(.*?)```", recipe, re.DOTALL)
    assert output([*{"sh": ["bash", "-e"], "python": [sys.executable]}[language], "-c", code], example) == want


@pytest.fixture
def served_example(monkeypatch):
    for name in ("http_proxy", "https_proxy", "all_proxy"):
        monkeypatch.delenv(name, raising=False)
        monkeypatch.delenv(name.upper(), raising=False)
    port = free_port()
    server = [sys.executable, "-m", "http.server", "-b", "127.0.0.1", "-d", TOP / "examples/archive", str(port)]
    with running(server, port):
        monkeypatch.setenv("url", f"http://127.0.0.1:{port}")
        yield


@pytest.fixture
def served_gwosc(tmp_path_factory, monkeypatch, served_example):
    """As much of GWOSC's API as `get_urls` asks, with two files of noise and no index of their folder."""
    folder, random = tmp_path_factory.mktemp("gwosc"), np.random.default_rng(1)
    names = [f"H-H1_LOSC_4_V1-{start}-32.gwf" for start in (1126259430, 1126259462)]
    for name in names:
        strain = [("H1:LOSC-STRAIN", 1e-21 * random.standard_normal(32 * 4096), 4096, "proc")]
        writing.write_frames(folder / name, [int(name.split("-")[2])], 32, lambda _, strain=strain: strain)

    class Handler(SimpleHTTPRequestHandler):
        def do_GET(self):
            results = {
                "/api/v2/event-versions": [],
                "/api/v2/runs": [{"name": "O1", "detectors": ["H1"], "gps_start": 1126051217, "gps_end": 1137254417}],
                "/api/v2/runs/O1/strain-files": [{"gwf_url": f"{url}/{name}"} for name in names],
            }.get(self.path.split("?")[0])
            if results is None:
                return super().do_GET()
            self.send_response(200)
            self.end_headers()
            self.wfile.write(json.dumps({"num_pages": 1, "next": None, "results": results}).encode())

        def list_directory(self, _):
            self.send_error(403)

    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=folder)) as server:
        url = f"http://127.0.0.1:{server.server_port}"
        monkeypatch.setenv("GWOSC_SERVER_URL", url)
        threading.Thread(target=server.serve_forever).start()
        yield
        server.shutdown()


def test_every_command_in_the_guide_prints_what_the_page_says(example, served_example, served_gwosc):
    steps = re.findall(r"```sh\n(.*?)```\n```text\n(.*?)```", (TOP / "docs/guide.md").read_text(), re.DOTALL)
    assert len(steps) >= 8
    for code, want in steps:
        assert output(["bash", "-e", "-c", code], example).split() == want.split(), code
    assert len(Image.open(example / "plot.png").getcolors(1 << 24)) > 2


def test_the_transcript_in_the_readme_is_real(example):
    (transcript,) = re.findall(r"```console\n(.*?)```", (TOP / "README.md").read_text(), re.DOTALL)
    commands = [line[2:] for line in transcript.splitlines() if line.startswith("$ ")]
    shown = [line for line in transcript.splitlines() if not line.startswith("$ ")]
    assert sorted(output(["bash", "-e", "-c", "\n".join(commands)], example).split()) == sorted(" ".join(shown).split())


def test_zarr_fails_on_a_fingerprint_that_is_gone_and_does_not_fill_in(tmp_path, mount):
    def write(seed):
        values = np.random.default_rng(seed).random(1 << 20)
        writing.write_frames(tmp_path / f"X-T-{START}-64.gwf", [START], 64, lambda _: [("X1:A", values, 16384, "proc")])
        return values

    first = write(1)
    series = mount(tmp_path) / f"@all/X-T/channels/X1:A/{START}..+64"
    fingerprint = json.loads((series / "info.json").read_text())["fingerprint"]
    array = dask.array.from_zarr(series / f"fingerprint={fingerprint}/data.zarr")
    assert np.array_equal(array.blocks[0].compute(), first[: 1 << 19])
    write(2)
    time.sleep(2)
    with pytest.raises(OSError, match="Stale file handle"):
        array.blocks[1].compute()


def test_dask_workers_need_no_mount(tmp_path, mount):
    random, paths = np.random.default_rng(1), [tmp_path / f"X-T-{START + 64 * n}-64.gwf" for n in range(4)]
    for number, path in enumerate(paths):
        writing.write_frames(
            path, [START + 64 * number], 64, lambda _: [("X1:A", random.random(1 << 20), 16384, "proc")]
        )
    want, series = (
        np.concatenate([gwframe.read(path, "X1:A").array for path in paths])[:-16384],
        "@all/X-T/channels/X1:A/+0..+255",
    )
    assert np.array_equal(dask.array.from_zarr(mount(tmp_path) / series / "data.zarr").compute(), want)
    rms, rest = output([sys.executable, TOP / "examples/dask_rms.py", tmp_path, series], tmp_path).split(" ", 1)
    assert float(rms) == pytest.approx(np.sqrt(np.mean(want**2)), rel=1e-12) and rest == "from 8 chunks\n"
