"""Time and memory of `read_graph` against `numpy.loadtxt`, on the stand-in web graph at full and one tenth size.

    python benchmarks/reading.py [--forms snap,weighted,...] [--repeats 3] [--folder DIR]

Each reading runs in a fresh process. The time is the best of the repeats, and the memory is the growth of the peak
resident size over what the imports took (Linux only).
"""

import argparse
import json
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from blockquad.networks.readers.edges import read_graph
from blockquad.networks.webgraph import webgraph

SIZES = {"tenth": (68_523, 760_060), "full": (685_230, 7_600_595)}
FORMS = {  # a line's format, and what loadtxt needs to read it
    "snap": ("{}\t{}\n", {}),
    "shuffled": ("{}\t{}\n", {}),
    "weighted": ("{} {} {:.6g}\n", {}),
    "names": ("page{},page{}\n", {"delimiter": ",", "dtype": str}),
}


def write(path, form, nodes, edges):
    """Edges in either direction, sorted by source as SNAP's are. "shuffled" has random labels and a random order."""
    random = np.random.default_rng(0)
    upper = sp.triu(webgraph(nodes=nodes, edges=edges).adjacency)
    ends = np.where(random.random(edges) < 0.5, (upper.row, upper.col), (upper.col, upper.row))
    if form == "shuffled":
        ends = random.permutation(nodes)[ends[:, random.permutation(edges)]]
    else:
        ends = ends[:, np.argsort(ends[0], kind="stable")]
    with open(path, "w") as file:
        for part in np.array_split(ends + 1, 100, axis=1):
            file.writelines(map(FORMS[form][0].format, *part.tolist(), (0.1 + random.random(part.shape[1])).tolist()))


def peak_bytes():
    return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def read_once(reader, form, path):
    memory, start = peak_bytes(), time.perf_counter()
    if reader == "loadtxt":
        np.loadtxt(path, **FORMS[form][1])
    else:
        read_graph(path)
    print(json.dumps([time.perf_counter() - start, peak_bytes() - memory]))


def measure(form, path, repeats):
    """Seconds and bytes of read_graph, then of loadtxt. They take turns, so that both meet the same load."""
    commands = [[sys.executable, __file__, "--once", reader, form, str(path)] for reader in ("read_graph", "loadtxt")]
    return np.min([[json.loads(subprocess.check_output(command)) for command in commands] for _ in range(repeats)], 0)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--forms", default=",".join(FORMS))
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--folder", help="keep the generated files here, and use them again")
    parser.add_argument("--once", nargs=3, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.once:
        return read_once(*arguments.once)
    print("| form | read_graph | loadtxt | ratio | memory | time, full / tenth | memory, full / tenth |")
    print("|---" * 7 + "|")
    with tempfile.TemporaryDirectory() as scratch:
        for form in arguments.forms.split(","):
            results = {}
            for size, counts in SIZES.items():
                path = Path(arguments.folder or scratch, f"{form}-{size}.txt")
                if not path.exists():
                    write(path, form, *counts)
                results[size] = measure(form, path, arguments.repeats)
            (seconds, memory), (plain, _) = results["full"]
            slower, larger = results["full"][0] / results["tenth"][0]
            cells = f"{seconds:.2f} s", f"{plain:.2f} s", f"{seconds / plain:.2f}", f"{memory / 1e6:.0f} MB"
            print(f"| {form} | {' | '.join(cells)} | {slower:.1f} | {larger:.1f} |", flush=True)


if __name__ == "__main__":
    main()
