"""Write the measured figures into docs/performance.md, and draw its chart.

Each table stands between two comments that name it. The page holds one run on one machine, so after an
incomplete run it is left as it is, and the tables are only printed.
"""

import json
import os
import platform
import re
import sys
from pathlib import Path

import cpuinfo
import numba

from lossmap.outputs.plots.figure import INK, MUTED, new_figure, save, style_chart

DOCS = Path(__file__).parent.parent / "docs"


def named(figures, prefix):
    found = {name.removeprefix(prefix): value for name, value in figures.items() if name.startswith(prefix)}
    if not found:
        raise KeyError(prefix)
    return found


def table(header, rows):
    return "\n".join("| " + " | ".join(row) + " |" for row in (header, ["---"] * len(header), *rows))


def ranked(figures):
    return sorted(named(figures, "model ").items(), key=lambda item: -item[1]["rate"] / item[1]["viewshed"])


def machine(_figures):
    processor = cpuinfo.get_cpu_info()
    vectors = next(
        (name for name in ("avx512f", "avx2") if name in processor.get("flags", ())), "other vectors"
    )
    return (
        f"Measured on {os.cpu_count()} cores of an {processor['brand_raw']} ({vectors}), "
        f"{platform.system()}, Python {platform.python_version()}, Numba {numba.__version__}."
    )


def models(figures):
    rows = [
        (name, f"{each['rate'] / 1e6:,.0f}", f"{each['rate'] / each['viewshed']:.2f}")
        for name, each in ranked(figures)
    ]
    return table(("Model", "Million cells/s", "Against the viewshed"), rows)


def ratios(figures):
    chunks = named(figures, "chunks ")
    rows = [
        (
            f"Chunks of 1024 against one chunk: {', '.join(chunks)}",
            ", ".join(f"{each:.2f}" for each in chunks.values()),
        ),
        ("8001 × 8001 cells against 2001 × 2001, xia", f"{figures['growth']:.2f}"),
        ("The sweep against the exact walk, xia", f"{figures['exact walk']['sweep']:,.0f}"),
        ("blaunstein_integral, table included, against the closed form", f"{figures['integral']:.2f}"),
        (
            "A map against plain float32 NumPy: ericsson, hata",
            f"{figures['numpy ericsson']:.1f}, {figures['numpy hata']:.1f}",
        ),
        ("The ericsson kernel alone against plain float32 NumPy", f"{figures['numpy kernel']:.1f}"),
        *(
            (f"A trained {name} model against xia", f"{each:.2f}")
            for name, each in named(figures, "learned ").items()
        ),
        (
            "The classifier's decisions against scikit-learn's QDA",
            f"{figures['classifier_qda_speed_ratio']:.1f}",
        ),
    ]
    return table(("Speed", "Ratio"), rows)


def rates(figures):
    found = {
        "the exact walk, at random cells": figures["exact walk"]["rate"],
        "all path features, with terrain and trees": figures["path features"],
        **named(figures, "files "),
        "classify pixels, features included": figures["classifier_mpixels_per_s_with_features"] * 1e6,
    }
    return table(("Work", "Million cells/s"), [(name, f"{rate / 1e6:,.3g}") for name, rate in found.items()])


def networks(figures):
    york, larger, mast = figures["new york"], figures["ten times"], figures["tall mast"]
    rows = [
        (
            f"New York, {york['cells'] / 1e9:.2f} billion cells",
            f"{york['seconds']:.1f} s, {york['peak_mib']:,.0f} MiB",
        ),
        ("Its time against the viewshed's for as many cells on one thread", f"{york['viewshed']:.2f}"),
        ("Speed of two threads against one", f"{york['threads']:.2f}"),
        ("Speed of two worker processes against two threads", f"{york['workers']:.2f}"),
        (
            "A made-up city with ten times the area and sites: time, memory",
            f"{larger['time']:.1f}, {larger['memory']:.2f}",
        ),
        (
            "One mast over 20,000 × 20,000 made-up cells, auto with terrain",
            f"{mast['seconds']:.1f} s, {mast['peak_mib']:,.0f} MiB",
        ),
        ("Its speed on two threads against one", f"{mast['threads']:.2f}"),
    ]
    return table(("Run", "Measured"), rows)


def commands(figures):
    start, splat = figures["start"], figures["splat"]
    rows = [
        ("`lossmap --help`", f"{start['help']:.2f}", ""),
        ("`lossmap coverage` of Helsinki, first run, compiling", f"{start['first']:.1f}", ""),
        ("The same, later runs", f"{start['later']:.1f}", ""),
        *(
            (
                f"`lossmap scene`: {name}, {each['cells'] / 1e6:,.0f} million cells",
                f"{each['seconds']:.1f}",
                f"{each['peak_mib']:,.0f}",
            )
            for name, each in named(figures, "scene ").items()
        ),
        (
            "`lossmap classify apply`, 20,000 × 20,000 pixels",
            f"{figures['classifier_large_image_s']:.0f}",
            f"{figures['classifier_large_image_peak_mib']:,.0f}",
        ),
        ("SPLAT! HD, 20 km around a mast on São Tomé", f"{splat['theirs']:.1f}", ""),
        ("`lossmap coverage` of the same, on one thread", f"{splat['ours']:.1f}", ""),
    ]
    return table(("Command", "Seconds", "Peak MiB"), rows)


def lengths(figures):
    found = figures["lengths"]
    return (
        f"On Manhattan, the largest error among the class lengths is {found['median']:.2%} of the path "
        f"at the median and {found['99']:.2%} at the 99th percentile.\nLine of sight agrees in "
        f"{found['sight']:.2%} of cells ({found['seen']:.1%} of cells have it)."
    )


def errors(figures):
    rows = [
        (name, *(f"{value:.2f}" for value in each["percentiles"]), f"{each['within 1 dB']:.1%}")
        for name, each in named(figures, "error ").items()
    ]
    return table(("Sweep against exact walk", "Median, dB", "95%", "99%", "Within 1 dB"), rows)


def draw_chart(figures):
    names, values = zip(
        *((name, each["rate"] / each["viewshed"]) for name, each in ranked(figures)), strict=True
    )
    figure = new_figure(7.5, 4.6)
    axes = figure.subplots()
    style_chart(axes)
    axes.bar_label(axes.barh(names, values, color="#2a788e", height=0.65), fmt="%.1f", padding=3, fontsize=9)
    axes.axvline(1, color=INK, linewidth=1)
    axes.set_title("GDAL's viewshed, which finds visibility alone, is 1", color=MUTED, fontsize=9, loc="left")
    axes.set_xlabel("cells per second, relative; Manhattan, 4001 × 4001 cells, one thread")
    axes.invert_yaxis()
    save(figure, DOCS / "images/speed.png", overwrite=True)


def main(path):
    figures, page = json.loads(Path(path).read_text()), (DOCS / "performance.md").read_text()
    whole = True
    for part in (machine, models, ratios, rates, networks, commands, lengths, errors):
        try:
            print(text := part(figures), end="\n\n")
        except KeyError as missing:
            print(f"No table of {part.__name__}: {missing} was not measured, so the page stays as it is.\n")
            whole = False
            continue
        start, end = f"<!-- {part.__name__} -->", f"<!-- /{part.__name__} -->"
        page = re.sub(f"{start}.*{end}", f"{start}\n\n{text}\n\n{end}", page, flags=re.DOTALL)
    if whole:
        draw_chart(figures)
        (DOCS / "performance.md").write_text(page)


if __name__ == "__main__":
    main(sys.argv[1])
