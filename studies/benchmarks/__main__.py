"""Run the benchmarks: python -m studies.benchmarks [--quick] [NAME ...]"""

import argparse
import os
import pkgutil
from importlib import import_module
from pathlib import Path


def main() -> int:
    folder = str(Path(__file__).parent)
    names = [found.name for found in pkgutil.iter_modules([folder]) if found.name.startswith("bench_")]
    names = [name.removeprefix("bench_") for name in names]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help="any of: " + ", ".join(names))
    parser.add_argument("--quick", action="store_true", help="small sizes, whose figures mean little")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(names):
        parser.error(f"no benchmark named {', '.join(sorted(unknown))}")

    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the figures are for one core
    print("| figure | measured | target | verdict | detail |\n|---|---|---|---|---|")
    missed = False
    for name in arguments.names or names:
        for row in import_module(f"studies.benchmarks.bench_{name}").run(arguments.quick):
            print(row, flush=True)
            missed |= row.verdict == "MISSED"
    return int(missed and not arguments.quick)


if __name__ == "__main__":
    raise SystemExit(main())
