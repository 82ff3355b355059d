"""Measure every speed target: python -m benchmarks [SECTION ...] [--write] [--avx2]"""

import argparse
import os
import sys
from dataclasses import replace
from importlib import import_module

from benchmarks import report
from benchmarks.measure import Row, in_new_process

_KERNELS = ["mask", "analysis", "tissue", "fields", "operations", "frames", "live"]
SECTIONS = [
    *_KERNELS,
    "calls",
    "start",
    "codec",
    "pipeline",
    "overhead",
    "growth",
    "scale",
    "regions",
    "readers",
    "explorer",
]
_AVX2 = "+avx,+avx2,+fma,+f16c,+bmi,+bmi2,+lzcnt,+popcnt,+movbe,+sse3,+ssse3,+sse4.1,+sse4.2"


def _with_avx2(name: str, rows: list[Row]) -> list[Row]:
    """Measured again in a new process, since numba compiles for one processor in each."""
    code = f"import json, benchmarks.{name} as section; print(json.dumps(list(map(vars, section.rows()))))"
    again = in_new_process(code, NUMBA_CPU_NAME="haswell", NUMBA_CPU_FEATURES=_AVX2)
    return [replace(row, avx2=Row(**other)) for row, other in zip(rows, again, strict=True)]


def main() -> int:
    parser = argparse.ArgumentParser(
        "python -m benchmarks", description="The exit status is 1 if a target is missed."
    )
    parser.add_argument(
        "sections", nargs="*", metavar="SECTION", help=f"of {', '.join(SECTIONS)}; all by default"
    )
    parser.add_argument("--write", action="store_true", help="put the tables and the chart into docs/")
    parser.add_argument(
        "--avx2", action="store_true", help="with AVX-512: measure the kernels compiled for AVX2 alone, too"
    )
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"no section {', '.join(unknown)}; choose among {', '.join(SECTIONS)}")
    # Before numpy is imported: "one core" holds for its BLAS too.
    os.environ.update(OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1", VECLIB_MAXIMUM_THREADS="1")

    print(report.machine())
    measured = {}
    for name in options.sections or SECTIONS:
        print(f"\n## {name}\n", flush=True)
        rows = list(import_module(f"benchmarks.{name}").rows())
        measured[name] = _with_avx2(name, rows) if options.avx2 and name in _KERNELS else rows
        print(report.table(measured[name]), flush=True)
    if options.write:
        report.write(measured)
    return int(
        not all(each.holds for rows in measured.values() for row in rows for each in (row, row.avx2 or row))
    )


if __name__ == "__main__":
    sys.exit(main())
