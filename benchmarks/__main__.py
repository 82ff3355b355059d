"""Measure every speed target: python -m benchmarks [SECTION ...] [--write] [--avx2]"""

import argparse
import os
import sys
from importlib import import_module

from benchmarks import report

SECTIONS = [
    "mask",
    "analysis",
    "fields",
    "frames",
    "live",
    "calls",
    "start",
    "pipeline",
    "growth",
    "scale",
    "readers",
    "explorer",
]
_AVX2 = "+avx,+avx2,+fma,+f16c,+bmi,+bmi2,+lzcnt,+popcnt,+movbe,+sse3,+ssse3,+sse4.1,+sse4.2"


def main() -> int:
    parser = argparse.ArgumentParser(
        "python -m benchmarks", description="The exit status is 1 if a target is missed."
    )
    parser.add_argument(
        "sections", nargs="*", metavar="SECTION", help=f"of {', '.join(SECTIONS)}; all by default"
    )
    parser.add_argument("--write", action="store_true", help="put the tables and the chart into docs/")
    parser.add_argument(
        "--avx2", action="store_true", help="compile for AVX2 alone, on a processor with AVX-512"
    )
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"no section {', '.join(unknown)}; choose among {', '.join(SECTIONS)}")
    # Before numpy is imported: "one core" holds for its BLAS too.
    os.environ.update(OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1", VECLIB_MAXIMUM_THREADS="1")
    if options.avx2:
        os.environ.update(NUMBA_CPU_NAME="haswell", NUMBA_CPU_FEATURES=_AVX2)

    print(report.machine())
    measured = {}
    for name in options.sections or SECTIONS:
        print(f"\n## {name}\n\n{report.HEADER}")
        measured[name] = []
        for row in import_module(f"benchmarks.{name}").rows():
            print(report.line(row), flush=True)
            measured[name].append(row)
    if options.write:
        report.write(measured)
    return int(not all(row.holds for rows in measured.values() for row in rows))


if __name__ == "__main__":
    sys.exit(main())
