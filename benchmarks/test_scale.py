"""A region on a cluster that loses a worker, and from its costs an estimate for a country."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
from report import block, table

TIMES, MACHINES, THREADS = 10, 100, 8
STAGES = {"plan": "Placing the sites and planning", "compute": "Computing", "publish": "Copying into place"}


def test_region(record, target, shrink, tmp_path):
    for needed in ("distributed", "s3fs", "moto.server"):
        pytest.importorskip(needed)
    command = [sys.executable, Path(__file__).with_name("region.py"), tmp_path, str(shrink)]
    found = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    record("region", found)
    assert found["workers_left"] == found["workers"] - 1 and found["killed_after"] < found["chunks"]
    assert found["wrong_cells"] == 0 and not found["left_over"]
    assert found["as_on_threads"] and all(found["as_on_threads"])
    target(
        "A region on a cluster: peak memory of all processes",
        found["peak_mib"]["all"] / 1024,
        at_most=12,
        unit="GiB",
    )


@block("docs/clusters.md")
def region(figures):
    found = figures["region"]
    peaks, stages = found["peak_mib"], found["stages"]
    worker_mib = max(mib for name, mib in peaks.items() if name.startswith("worker"))
    rows = [
        (title, *(f"{stages[name][part]:,.1f}" for part in ("wall", "client", "scheduler", "tasks")))
        for name, title in STAGES.items()
    ]
    return (
        f"The region has {found['cells'] / 1e9:.1f} billion made-up cells of {found['cell_m']} m and "
        f"{found['sectors']:,} sectors that reach {found['radius_m']:,} m. Its {found['chunks']:,} chunks of "
        f"{found['chunk']} took **{sum(each['wall'] for each in stages.values()):,.0f} s**, after "
        f"{found['scene_s']:,.0f} s to store the scene. One of {found['workers']} workers was killed after "
        f"{found['killed_after']:,} chunks, and the result was whole. "
        f"The graph had {found['tasks']:,} tasks in {found['graph_mib']:.1f} MiB, and the store answered "
        f"{found['requests']:,} requests. Memory peaked at "
        f"{peaks['all']:,.0f} MiB in all: up to {worker_mib:,.0f} in a worker, {peaks['client']:,.0f} in the "
        f"client, {peaks['scheduler']:,.0f} in the scheduler and {peaks['store']:,.0f} in the store.\n\n"
        + table(("Seconds", "On the clock", "Client's processor", "Scheduler's processor", "In tasks"), rows)
    )


@block("docs/clusters.md")
def country(figures):
    found = figures["region"]
    stages = found["stages"]
    parts = {f"the client, {title.lower()}": TIMES * stages[name]["client"] for name, title in STAGES.items()}
    parts["the scheduler"] = TIMES * sum(each["scheduler"] for each in stages.values())
    parts["the workers"] = TIMES * sum(each["tasks"] for each in stages.values()) / (MACHINES * THREADS)
    rows = [(name.capitalize(), f"{seconds:,.0f}") for name, seconds in parts.items()]
    area_km2 = round(TIMES * found["cells"] * found["cell_m"] ** 2 / 1e6, -3)
    return (
        f"Take {TIMES} such regions: {area_km2:,.0f} km² with {round(TIMES * found['sectors'], -3):,} "
        f"sectors, in a graph of {TIMES * found['graph_mib']:,.0f} MiB. On {MACHINES} machines of {THREADS} "
        f"threads that comes to about {sum(parts.values()):,.0f} s, and the largest part is "
        f"{max(parts, key=parts.get)}.\n\n{table(('Part', 'Estimated seconds'), rows)}"
    )
