"""Map a made-up region on a cluster, kill a worker midway, and print what that cost as JSON.

The store (moto), the scheduler and each worker are processes of their own, and listen on loopback only.
Usage: region.py FOLDER SHRINK
"""

import json
import os
import pickle
import socket
import subprocess
import sys
import threading
import time
import warnings
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import cloudpickle
import dask
import fsspec
import numpy as np
import psutil
from distributed import Client, get_task_stream

import lossmap
from lossmap.core.grid import Grid
from lossmap.core.storage.writers import running_jobs
from lossmap.datasets import synthetic_city, synthetic_sites

SIDE, CELL_M, MASTS, WORKERS = 44_722, 5, 6667, 3
JOB = {"radius_m": 1500, "layers": ["best_server"], "chunk": 1024}
SCENE, RESULT = "s3://region/scene.zarr", "s3://region/result.zarr"
LOOPBACK = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def use_mock_store(port):
    """Leave this process and its children no way to a real store, or to real credentials."""
    for name in list(os.environ):
        if name.startswith(("AWS_", "FSSPEC_")) or name.upper().endswith("_PROXY"):
            del os.environ[name]
    settings = {
        "ENDPOINT_URL": f"http://127.0.0.1:{port}",
        "ACCESS_KEY_ID": "made-up",
        "SECRET_ACCESS_KEY": "made-up",
        "DEFAULT_REGION": "us-east-1",
        "EC2_METADATA_DISABLED": "true",
        "CONFIG_FILE": os.devnull,
        "SHARED_CREDENTIALS_FILE": os.devnull,
    }
    os.environ.update({f"AWS_{name}": value for name, value in settings.items()})
    os.environ["FSSPEC_S3_ENDPOINT_URL"] = settings["ENDPOINT_URL"]
    fsspec.config.conf["s3"] = {"endpoint_url": settings["ENDPOINT_URL"]}


@contextmanager
def started(folder, *command):
    """A Python module running in a folder of its own, which holds its log."""
    folder.mkdir()
    with open(folder / "log.txt", "w") as log:
        own = os.environ | {"DASK_TEMPORARY_DIRECTORY": str(folder)}
        process = psutil.Popen(
            [sys.executable, "-m", *map(str, command)],
            cwd=folder,
            env=own,
            stdout=log,
            stderr=subprocess.STDOUT,
        )
        try:
            yield process
        finally:
            with suppress(psutil.NoSuchProcess):
                process.kill()
            process.wait()


def wait_for(port):
    for _ in range(600):
        with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
            return
        time.sleep(0.1)
    raise TimeoutError(f"nothing listens on port {port}")


def watch_memory(processes):
    """A dict that keeps the peak MiB of each process, and of all together."""
    peaks = dict.fromkeys([*processes, "all"], 0)

    def watch():
        while True:
            now = {}
            for name, process in processes.items():
                with suppress(psutil.Error):
                    now[name] = process.memory_info().rss / 2**20
            for name, mib in (now | {"all": sum(now.values())}).items():
                peaks[name] = max(peaks[name], mib)
            time.sleep(0.2)

    threading.Thread(target=watch, daemon=True).start()
    return peaks


def tiles_of(keys):
    return [
        tuple(key[1:]) for key in keys if isinstance(key, tuple | list) and key[0].startswith("coverage-")
    ]


def progress(dask_scheduler):
    """The keys that each worker has finished and is running. It runs on the scheduler."""
    return {
        worker.name: ([task.key for task in worker.has_what], [task.key for task in worker.processing])
        for worker in dask_scheduler.workers.values()
    }


class Trial:
    """Runs the job's graph, and notes the clocks where planning ends and where publishing starts."""

    def __init__(self, client, processes):
        self.client, self.processes, self.marks, self.found = client, processes, [], {}

    def mark(self):
        used = (sum(self.processes[name].cpu_times()[:2]) for name in ("client", "scheduler"))
        self.marks.append((time.time(), *used))

    def __call__(self, graph):
        tasks = dict(graph.dask)
        if not (total := len(tiles_of(tasks))):
            return graph.compute()
        self.job = tasks
        self.mark()
        future = self.client.compute(graph)
        while not self.found and not future.done():
            time.sleep(min(total / 500, 1))
            state = self.client.run_on_scheduler(progress)
            running = tiles_of(state["worker 0"][1])
            finished = len({tile for keys, _ in state.values() for tile in tiles_of(keys)})
            if finished >= total // 2 and running:
                self.processes["worker 0"].kill()
                self.found = {
                    "chunks": total,
                    "killed_after": finished,
                    "running": running,
                }
        result = future.result()
        self.mark()
        return result

    def stages(self, tasks):
        """For each stage, the seconds on the clock, of processor time, and inside the workers' tasks."""
        spans = [span for task in tasks for span in task["startstops"] if span["action"] == "compute"]
        for before, after in zip(self.marks, self.marks[1:], strict=False):
            inside = sum(
                span["stop"] - span["start"] for span in spans if before[0] <= span["stop"] < after[0]
            )
            yield dict(
                zip(
                    ("wall", "client", "scheduler", "tasks"),
                    [*np.subtract(after, before), inside],
                    strict=True,
                )
            )


def wrongly_served(servers, x, y, masts):
    """Of one cell in 64, how many have a server out of range, or none though one is in range."""
    servers, x, y, radius_m = servers[::8, ::8], x[::8], y[::8, None], JOB["radius_m"]
    nearest_m = np.full(servers.shape, np.inf)
    for east, north in np.unique(
        masts[abs(masts - [x.mean(), y.mean()]).max(1) < np.ptp(x) + np.ptp(y) + radius_m], axis=0
    ):
        nearest_m = np.minimum(nearest_m, np.hypot(x - east, y - north))
    own_m = np.hypot(x - masts[servers, 0], y - masts[servers, 1])
    return int(np.where(servers < 0, nearest_m < radius_m - 0.1, own_m > radius_m + 0.1).sum())


def count_wrong(result, sites):
    """Reading every chunk also checks its checksum."""
    masts, size = dask.delayed(np.array([(site.x, site.y) for site in sites])), JOB["chunk"]
    blocks, check = result["best_server"].chunk(size).data.to_delayed(), dask.delayed(wrongly_served)
    counts = [
        check(blocks[tile], result.x.values[window.slices[1]], result.y.values[window.slices[0]], masts)
        for tile, window in Grid.of(result).tiles(size).items()
    ]
    return sum(dask.compute(*counts))


def is_as_on_threads(result, scene, sites, tile):
    """Whether a chunk is what this process makes of it alone, from the part of the scene around it."""
    grid, reach = Grid.of(scene), JOB["radius_m"] // CELL_M + 2
    window = grid.tile(*tile, JOB["chunk"])
    outer = window.widened(reach, grid.shape)
    away_m = grid.crop(outer).distance_outside_m(*np.array([(site.x, site.y) for site in sites]).T)
    near = np.flatnonzero(away_m <= (0 if outer.shape != grid.shape else np.inf))
    with dask.config.set(scheduler="threads"):
        part = scene.isel(y=outer.slices[0], x=outer.slices[1])
        own = lossmap.coverage(part, [sites[k] for k in near], **JOB)["best_server"].values[
            window.within(outer).slices
        ]
        return np.array_equal(np.where(own < 0, own, near[own]), result["best_server"][window.slices].values)


def run(client, processes, log, shrink):
    scene = synthetic_city(SIDE // shrink, cell_m=CELL_M)
    sites, peaks = synthetic_sites(scene, MASTS // shrink**2), watch_memory(processes)
    fsspec.filesystem("s3").mkdir("region")
    begun = time.time()
    lossmap.write_scene(scene, SCENE)
    scene_s, trial = time.time() - begun, Trial(client, processes)
    earlier = log.read_text().count("HTTP/1.1")
    with get_task_stream(client) as stream, running_jobs(trial):
        trial.mark()
        result = lossmap.write_coverage(SCENE, sites, RESULT, **JOB)
        trial.mark()
    requests = log.read_text().count("HTTP/1.1") - earlier
    peaks, running = dict(peaks), trial.found.pop("running")
    return trial.found | {
        "cells": scene["landcover"].size,
        "sectors": len(sites),
        "scene_s": scene_s,
        "stages": dict(zip(("plan", "compute", "publish"), trial.stages(stream.data), strict=True)),
        "tasks": len(trial.job),
        "graph_mib": len(cloudpickle.dumps(trial.job, pickle.HIGHEST_PROTOCOL)) / 2**20,
        "peak_mib": peaks,
        "workers_left": len(client.nthreads()),
        "wrong_cells": count_wrong(result, sites),
        "as_on_threads": [is_as_on_threads(result, scene, sites, tile) for tile in running[:3]],
        "requests": requests,
        "left_over": [name for name in fsspec.filesystem("s3").find("region") if "partial" in name],
    }


def main(folder, shrink):
    warnings.simplefilter("ignore", lossmap.InputWarning)
    use_mock_store(store_port := free_port())
    small = synthetic_city(64, cell_m=CELL_M)  # The workers then find the kernels compiled.
    lossmap.coverage(small, synthetic_sites(small, 2), **JOB | {"chunk": 32}).compute()
    with ExitStack() as stack:

        def start(name, *command):
            processes[name] = stack.enter_context(started(folder / name, *command))

        processes = {"client": psutil.Process()}
        start("store", "moto.server", "--host", "127.0.0.1", "--port", store_port)
        wait_for(store_port)
        start("scheduler", "dask", "scheduler", *LOOPBACK, "--port", port := free_port())
        address, alone = f"tcp://127.0.0.1:{port}", ("--no-nanny", "--nthreads", 1, "--memory-limit", 0)
        for index in range(WORKERS):
            start(name := f"worker {index}", "dask", "worker", address, *LOOPBACK, *alone, "--name", name)
        client = stack.enter_context(Client(address, timeout=120))
        client.wait_for_workers(WORKERS, timeout=120)
        print(
            json.dumps(
                run(client, processes, folder / "store/log.txt", shrink)
                | JOB
                | {"cell_m": CELL_M, "workers": WORKERS}
            )
        )


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve(), int(sys.argv[2]))
