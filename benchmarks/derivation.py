"""Score, Hessian and compilation from cold, beside plain SymPy doing the same job.

    python benchmarks/derivation.py

Every measurement is a new process, so no cache is warm. Imports are not timed.
"""

import subprocess
import sys
import time

import sympy as sp

import symcat as sc

TARGETS = {2: 2.0, 5: 10.0}


def with_symcat(model: sc.Model) -> None:
    model.score()
    model.hessian()
    model.compile()


def with_plain_sympy(model: sc.Model) -> None:
    loglik, arguments = model.loglik(), [model.parameters, list(model.counts)]
    score = sp.Matrix([loglik]).jacobian(model.parameters)
    for expression in (loglik, score, score.jacobian(model.parameters)):
        sp.lambdify(arguments, expression, cse=True)


def measure(method: str, size: int) -> float:
    start = time.perf_counter()
    model = sc.Model(sc.Table.symbolic(size, size), mechanism=sc.BCMAR())
    {"symcat": with_symcat, "sympy": with_plain_sympy}[method](model)
    return time.perf_counter() - start


def main() -> None:
    print("BCMAR   symcat   target   plain SymPy   ratio")
    for size, target in TARGETS.items():
        ours, theirs = (
            float(subprocess.check_output([sys.executable, __file__, method, str(size)]))
            for method in ("symcat", "sympy")
        )
        times = f"{ours:4.2f} s   {target:4.0f} s   {theirs:9.2f} s"
        print(f"{size} x {size}   {times}   {theirs / ours:5.1f}")


if __name__ == "__main__":
    if len(sys.argv) == 3:
        print(measure(sys.argv[1], int(sys.argv[2])))
    else:
        main()
