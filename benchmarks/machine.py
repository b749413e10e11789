"""Time a job, and describe the machine that it runs on."""

from __future__ import annotations

import os
import platform
import statistics
import time
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path

from saeppl.runtime.workers import available_cores


def hardware() -> str:
    details = Path("/proc/cpuinfo")
    lines = details.read_text().splitlines() if details.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    processor = names[0] if names else platform.processor() or platform.machine()
    load = f", load {os.getloadavg()[0]:.1f} at the start" if hasattr(os, "getloadavg") else ""
    return f"{processor}, {available_cores()} cores, {platform.system()}{load}"


def setting(*packages: str) -> str:
    versions = ", ".join(f"{name} {version(name)}" for name in ("saeppl", "numpy", *packages))
    return f"{hardware()}\nPython {platform.python_version()}, {versions}"


def seconds(job: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    return statistics.median(times)
