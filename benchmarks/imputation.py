"""Default multiple imputation beside mice, on personality items with answers deleted at random.

    python benchmarks/imputation.py ITEMS.csv

The file has grouped counts of the items N1 to N5 of the bfi data in the R package psych (Revelle,
Wilt and Rosenthal 2010), in a column `count`. Each side makes 20 imputations and pools the
least-squares slope of N2 on N1. The times are of the imputing alone, for five seeds.
"""

import subprocess
import sys
import time

import numpy as np
import pandas as pd

import symcat as sc

SEEDS, M = range(1, 6), 20
MICE = """
given <- commandArgs(TRUE)
groups <- read.csv(given[1])
units <- data.frame(lapply(groups[rep(seq_len(nrow(groups)), groups$count), 1:5], factor))
for (seed in as.integer(given[-(1:2)])) {
  m <- as.integer(given[2])
  seconds <- system.time(imputed <- mice::mice(units, m, printFlag = FALSE, seed = seed))
  fits <- with(imputed, lm(as.numeric(N2) ~ as.numeric(N1)))
  cat(seconds[["elapsed"]], mice::pool(fits)$pooled$estimate[2], "\\n")
}
"""


def ours(path, seed):
    groups = pd.read_csv(path)
    units = groups.loc[groups.index.repeat(groups.pop("count"))].reset_index(drop=True)
    began = time.perf_counter()
    completed = sc.bayes.impute(sc.Table.from_frame(units), m=M, seed=seed).records(units)
    seconds = time.perf_counter() - began
    return seconds, np.mean([np.polyfit(own.N1, own.N2, 1)[0] for own in completed])


def main(path):
    found = {"symcat": np.array([ours(path, seed) for seed in SEEDS])}
    command = ["Rscript", "-e", MICE, path, str(M), *map(str, SEEDS)]
    found["mice"] = np.loadtxt(subprocess.check_output(command, text=True).splitlines())
    for name, (seconds, slopes) in ((name, own.T) for name, own in found.items()):
        error = slopes.std(ddof=1) / np.sqrt(len(slopes))
        print(f"{name}: {np.median(seconds):.2f} s; slope {slopes.mean():.4f} ({error:.4f})")
    ratio = np.median(found["mice"][:, 0]) / np.median(found["symcat"][:, 0])
    print(f"symcat is {ratio:.0f} times faster; the target is 10.")


if __name__ == "__main__":
    main(*sys.argv[1:])
