"""The blocks that the figures of test_accuracy.py and test_yardstick.py fill."""

import yardstick
from report import block, table, writer

COMPARED = [
    *(
        f"Manhattan, 1 m: {model}"
        for model in ("auto", "xia", "walfisch_bertoni", "walfisch_ikegami", "blaunstein")
    ),
    *(
        f"{place}: {part}"
        for place in ("Bilbao, 2.5 m", "São Tomé, 30 m")
        for part in ("Bullington diffraction", "auto")
    ),
]


@block("docs/performance.md")
def lengths(figures):
    found = figures["lengths"]
    return (
        f"On Manhattan, the largest error among the class lengths is {found['median']:.2%} of the path "
        f"at the median and {found['99']:.2%} at the 99th percentile.\nLine of sight agrees in "
        f"{found['sight']:.2%} of cells ({found['seen']:.1%} of cells have it)."
    )


@block("docs/performance.md")
def errors(figures):
    found = {name: figures[f"error {name}"] for name in COMPARED}
    rows = [
        (name, *(f"{value:.2f}" for value in each["percentiles"]), f"{each['within 1 dB']:.1%}")
        for name, each in found.items()
    ]
    return table(("Sweep against exact walk", "Median, dB", "95%", "99%", "Within 1 dB"), rows)


@writer
def drive_tests(figures):
    yardstick.write(figures)
