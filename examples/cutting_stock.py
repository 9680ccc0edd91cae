"""Cutting rolls into ordered widths, by column generation (Gilmore and Gomory 1961).

    python examples/cutting_stock.py

The dual problem prices the widths so that no pattern is worth more than a roll. The patterns that
its multipliers use, with their weights, solve the linear relaxation.
"""

import numpy as np

import subgrad as sg

ROLL = 100
widths = np.array([45, 36, 31, 27, 22, 18, 14, 11])
orders = np.array([97, 610, 395, 120, 80, 150, 211, 60])


def best_pattern(prices):
    """The knapsack problem, by dynamic programming over the width used."""
    best, pieces = np.zeros((ROLL + 1, len(widths))), np.eye(len(widths))
    for room in range(widths.min(), ROLL + 1):
        fits = widths <= room
        patterns = best[room - widths[fits]] + pieces[fits]
        best[room] = patterns[np.argmax(patterns @ prices)]
    return best[ROLL] @ prices, best[ROLL], best[ROLL]


prices = sg.Variable(len(widths), lower=0, name="prices")
worth = sg.oracle(best_pattern, prices)
problem = sg.Problem(sg.Maximize(orders @ prices), [worth <= 1])

if __name__ == "__main__":
    result = problem.solve()
    rolls, patterns = result.columns(worth)
    whole = np.ceil(rolls - 1e-6)
    print(f"{result.status}: at least {result.fun:.2f} rolls, and {whole.sum():.0f} will do")
    for count, pattern in zip(whole, patterns, strict=True):
        print(f"{count:4.0f} x {np.repeat(widths, pattern.astype(int))}")
