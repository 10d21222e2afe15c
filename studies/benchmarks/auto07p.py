"""Compiles, runs and times AUTO-07p, for the benchmarks that stand beside it."""

import os
import resource
import shutil
import subprocess
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import sympy

# AUTO's own values are sensible, but for the limits on the number of steps and on the norm.
DEFAULTS: Mapping[str, object] = {"NMX": 5000, "NPR": 0, "IID": 0, "JAC": 1, "MXBF": 0}

_TEMPLATE = """\
subroutine func(ndim, u, icp, par, ijac, f, dfdu, dfdp)
  implicit none
  integer ndim, icp(*), ijac
  double precision u(ndim), par(*), f(ndim), dfdu(ndim, ndim), dfdp(ndim, *), t({temporaries})
{values}
  if (ijac == 0) return
{in_state}
  if (ijac == 1) return
{in_parameters}
end subroutine
subroutine stpnt(ndim, u, par, t)
  implicit none
  integer ndim
  double precision u(ndim), par(*), t
{start}
end subroutine
""" + "".join(f"subroutine {unused}\nend subroutine\n" for unused in ("bcnd", "icnd", "fopt", "pvls"))


def _objects() -> list[Path]:
    return sorted(Path(os.environ.get("AUTO_DIR", "/usr/lib/auto-07p"), "lib").glob("*.o"))


def missing() -> str | None:
    """Why AUTO cannot be run here, if it cannot."""
    if not _objects():
        return "AUTO-07p is not installed (Debian: auto-07p; elsewhere set AUTO_DIR)"
    return None if shutil.which("gfortran") else "gfortran is not installed"


def fortran(
    equations: Mapping[str, sympy.Expr],
    state: Mapping[str, float],
    parameters: Mapping[str, float],
) -> str:
    """AUTO's equations file, with exact derivatives. The k-th of `parameters` is PAR(k); give ten at most."""
    u = [sympy.Symbol(f"u({k + 1})") for k in range(len(equations))]
    par = [sympy.Symbol(f"par({k + 1})") for k in range(len(parameters))]
    renamed = dict(zip(map(sympy.Symbol, [*equations, *parameters]), u + par, strict=True))
    f = [right.xreplace(renamed) for right in equations.values()]
    values = {f"f({i + 1})": right for i, right in enumerate(f)}
    in_state, in_parameters = (
        {
            f"{name}({i + 1}, {j + 1})": right.diff(by)
            for i, right in enumerate(f)
            for j, by in enumerate(symbols)
        }
        for name, symbols in (("dfdu", u), ("dfdp", par))
    )
    start = dict(zip(map(str, u + par), [*(state[x] for x in equations), *parameters.values()], strict=True))
    parts = {"values": values, "in_state": in_state, "in_parameters": in_parameters, "start": start}
    lines = {name: _assignments(part) for name, part in parts.items()}
    text = {name: "\n".join(part) for name, part in lines.items()}
    return _TEMPLATE.format(temporaries=max(map(len, lines.values())), **text)


def _assignments(targets: Mapping[str, sympy.Expr]) -> list[str]:
    names = (sympy.Symbol(f"t({k})") for k in range(1, 10**6))
    shared, rights = sympy.cse([sympy.S(right) for right in targets.values()], names)
    return [
        f"  {left} = {sympy.fcode(right, source_format='free', standard=2003)}"
        for left, right in (*shared, *zip(targets, rights, strict=True))
    ]


@dataclass(frozen=True)
class Label:
    """A labelled point of a run."""

    kind: int  # AUTO's type: 2 fold, 3 Hopf, 5 fold of cycles, 7 period doubling, 8 torus, 9 end, ...
    number: int  # for IRS
    par: Sequence[float]  # par[0] is PAR(1), and par[10] the period; to 11 digits


@dataclass(frozen=True)
class Output:
    """What one run of AUTO gave."""

    seconds: float  # processor time
    rows: list[list[float]]  # of the bifurcation diagram: branch, point, type, label, parameter, norm, ...
    labels: list[Label]
    solutions: str


class Auto:
    """An AUTO executable for one model, built in `folder`."""

    def __init__(self, source: str, folder: Path) -> None:
        self.folder = folder
        (folder / "model.f90").write_text(source)
        self.compile_seconds = self._timed(
            ["gfortran", "-O2", "-fopenmp", "model.f90", *map(str, _objects()), "-o", "model"]
        )

    def run(self, constants: Mapping[str, object], restart: Output | None = None) -> Output:
        """One run. To start from a label of `restart`, give its number as IRS."""
        lines = (f"{name} = {value!r}\n" for name, value in {**DEFAULTS, **constants}.items())
        (self.folder / "fort.2").write_text("".join(lines))
        (self.folder / "fort.3").write_text(restart.solutions if restart else "")
        seconds = self._timed([str(self.folder / "model")])
        table = (line.split() for line in (self.folder / "fort.7").read_text().splitlines())
        rows = [[float(word) for word in words] for words in table if words and words[0] != "0"]
        solutions = (self.folder / "fort.8").read_text()
        return Output(seconds, rows, _labels(solutions.splitlines()), solutions)

    def _timed(self, command: Sequence[str]) -> float:
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        one_thread = {**os.environ, "OMP_NUM_THREADS": "1"}
        subprocess.run(command, cwd=self.folder, env=one_thread, capture_output=True, check=True)
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def _labels(lines: Sequence[str]) -> list[Label]:
    """Each solution is a header and a block of numbers, which ends with all the parameters."""
    labels, at = [], 0
    while at < len(lines):
        header = [int(word) for word in lines[at].split()]
        length, count = header[8], header[11]
        words = " ".join(lines[at + 1 : at + 1 + length]).split()
        labels.append(Label(header[2], header[3], [float(word) for word in words[-count:]]))
        at += 1 + length
    return labels
