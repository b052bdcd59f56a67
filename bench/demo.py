"""Where the time of `flexjax demo` goes, with its compilation cache empty and then filled."""

from __future__ import annotations

import json
import os
import re
import subprocess
import sys
import tempfile
import time

from bench.timing import duration, machine, print_table

# JAX reports each phase as it ends. Phases nest, and overlap on threads, so they are kept as spans.
CHILD = """
import atexit, json, time
import jax
from flexjax.cli._app import main

spans = []
def listen(event, seconds, **_):
    if "/compile/" in event:
        spans.append((time.perf_counter() - seconds, time.perf_counter(), event))
jax.monitoring.register_event_duration_secs_listener(listen)
atexit.register(lambda: print(json.dumps(spans)))
main(["demo"])
"""


def run(name: str, cache: str) -> list[object]:
    environment = os.environ | {
        "JAX_COMPILATION_CACHE_DIR": cache,
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    command, start = [sys.executable, "-X", "importtime", "-c", CHILD], time.perf_counter()
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    seconds = time.perf_counter() - start
    importing = sum(map(int, re.findall(r"import time: +(\d+)", done.stderr))) / 1e6
    spans = sorted(json.loads(done.stdout.splitlines()[-1]))
    compiling = reached = 0.0
    for began, ended, _ in spans:
        compiling += max(ended - max(began, reached), 0)
        reached = max(reached, ended)
    parts = seconds, importing, compiling, seconds - importing - compiling
    return [name, *map(duration, parts), sum("backend_compile" in span[2] for span in spans)]


def main() -> None:
    with tempfile.TemporaryDirectory() as cache:
        rows = [run("Empty", cache), run("Filled by the first run", cache)]
    print_table(
        "The whole `flexjax demo` process.",
        [
            "Compilation cache",
            "Total",
            "Import",
            "Trace and compile",
            "Solve and all else",
            "Programs",
        ],
        rows,
    )


if __name__ == "__main__":
    main()
    print(f"\n{machine()}")  # last, so that this process holds no GPU while the others need it
