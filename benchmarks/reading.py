"""A million records of ten variables: `read_table` beside a bare `pandas.read_csv`.

    python benchmarks/reading.py

The data are simulated: three levels, each value missing with probability 0.2. Every measurement is
a new process and the best of five; memory is that process's peak (Linux and macOS only).
"""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import symcat as sc

READERS = {"pandas": pd.read_csv, "symcat": sc.read_table}


def write(folder: Path) -> None:
    rng = np.random.default_rng(0)
    codes = rng.choice(4, (1_000_000, 10), p=[0.4, 0.24, 0.16, 0.2])
    names = [f"q{number}" for number in range(1, 11)]
    words = pd.DataFrame(np.array(["low", "medium", "high", ""], object)[codes], columns=names)
    words.to_csv(folder / "words.csv", index=False)
    words.to_csv(folder / "words with an id.csv", index_label="id")
    digits = pd.DataFrame(np.array(["1", "2", "3", ""], object)[codes], columns=names)
    digits.to_csv(folder / "digits.csv", index=False)
    digits.replace("", "NA").to_csv(folder / "digits and NA.csv", index=False)


def measure(reader: str, path: str) -> None:
    start = time.perf_counter()
    READERS[reader](path)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(time.perf_counter() - start, peak / (2**20 if sys.platform == "darwin" else 2**10))


def run(*arguments: object) -> list[float]:
    output = subprocess.check_output([sys.executable, __file__, *map(str, arguments)])
    return [float(number) for number in output.split()]


def main() -> None:
    print(f"{'file':18}  pandas  symcat  ratio (target 3)  peak (target 1000 MB)")
    with tempfile.TemporaryDirectory() as folder:
        run(folder)
        for path in sorted(Path(folder).iterdir()):
            (theirs, _), (ours, peak) = (min(run(r, path) for _ in range(5)) for r in READERS)
            print(
                f"{path.stem:18}  {theirs:4.2f} s  {ours:4.2f} s  {ours / theirs:16.1f}  "
                f"{peak:18.0f} MB"
            )


if __name__ == "__main__":
    match sys.argv[1:]:
        case [folder]:
            write(Path(folder))
        case [reader, path]:
            measure(reader, path)
        case _:
            main()
