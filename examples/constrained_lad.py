"""Least absolute deviations on a CSV file, with a budget on the sizes of the coefficients.

    subgrad solve examples/constrained_lad.py -- data.csv --target quality --budget 0.5

Each other column has a coefficient, in standard deviations of that column, and there is an
intercept. The objective is the mean absolute error.
"""

import argparse
import sys

import numpy as np

import subgrad as sg

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("file", help="a table of numbers with a header line")
parser.add_argument("--target", help="the column to predict; by default the last")
parser.add_argument("--budget", type=float, default=1.0, help="the largest sum of |coefficients|")
arguments = parser.parse_args()

table = sg.read_table(arguments.file)
for note in table.notes:
    print(note, file=sys.stderr)
target = table.resolve(arguments.target or table.names[-1])
names = [name for name in table.names if name != target]
response = table[target]
features = np.column_stack([table[name] for name in names])
# The paper's methods need columns of similar sizes; the default method does not.
spreads = features.std(axis=0)
features = (features - features.mean(axis=0)) / np.where(spreads > 0, spreads, 1)

coefficients = sg.Variable(len(names), name="coefficients")
intercept = sg.Variable(name="intercept")
errors = features @ coefficients + intercept - response
problem = sg.Problem(sg.mean(sg.abs(errors)), [sg.norm1(coefficients) <= arguments.budget])
x0 = {intercept: np.median(response)}

if __name__ == "__main__":
    result = problem.solve(x0=x0)
    print(f"{result.status}: mean absolute error {result.fun:.6g}")
    for name, coefficient in zip(names, result.value(coefficients), strict=True):
        print(f"{name:>24}  {coefficient: .5f}")
    print(f"{'intercept':>24}  {result.value(intercept): .5f}")
