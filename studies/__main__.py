"""Run the studies: python -m studies [--quick] [--out DIR] [NAME ...]"""

import argparse
import json
import pkgutil
import time
import traceback
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib import pyplot

FORMAT = 1  # of numbers.json
NAMES = [
    found.name
    for found in pkgutil.iter_modules([str(Path(__file__).parent)])
    if not found.ispkg and not found.name.startswith("_")
]


def _strict(data: Any) -> Any:
    """JSON has no nan, so it becomes null."""
    plain = json.dumps(data, default=lambda value: np.asarray(value).tolist())
    return json.loads(plain, parse_constant=lambda _: None)


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help="any of: " + ", ".join(NAMES))
    parser.add_argument("--quick", action="store_true", help="small sizes, whose figures are rough")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "out", metavar="DIR")
    options = parser.parse_args(arguments)
    if unknown := set(options.names) - set(NAMES):
        parser.error(f"no study named {', '.join(sorted(unknown))}")

    matplotlib.use("Agg")
    failed = False
    for name in options.names or NAMES:
        out = options.out / name
        out.mkdir(parents=True, exist_ok=True)
        begun = time.monotonic()
        try:
            with matplotlib.rc_context({"savefig.dpi": 150}):
                numbers = import_module(f"studies.{name}").run(out, options.quick)
        except Exception:  # the other studies are still worth running
            traceback.print_exc()
            print(f"{name}: FAILED", flush=True)
            failed = True
            continue
        finally:
            pyplot.close("all")
        document = {"bifkit_format": FORMAT, "quick": options.quick, **_strict(numbers)}
        (out / "numbers.json").write_text(json.dumps(document, indent=1) + "\n", encoding="utf-8")
        print(f"{name}: {time.monotonic() - begun:.0f} s, in {out}", flush=True)
    return int(failed)


if __name__ == "__main__":
    raise SystemExit(main())
