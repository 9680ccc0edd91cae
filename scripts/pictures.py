"""Draw the pictures of the tutorial and the guides: ``python scripts/pictures.py [NAME ...]``.

Each picture shows the results of its page's own code, which is run first.
"""

import contextlib
import re
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import linprog

DOCS = Path(__file__).resolve().parents[1] / "docs"
# Okabe and Ito's palette.
BLUE, ORANGE, GREEN, RED, GREY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "0.6"


def tutorial(page, figure):
    axes = figure.add_subplot(aspect=1, xlim=(0, 100), ylim=(0, 100), xlabel="km", ylabel="km")
    grid = np.stack(np.meshgrid(*[np.linspace(0, 100, 400)] * 2), axis=-1)
    farthest = np.linalg.norm(grid[:, :, None] - page.towns, axis=-1).max(axis=-1)
    axes.contourf(*grid.transpose(2, 0, 1), farthest, [0, 60], colors=GREEN, alpha=0.25)
    axes.fill([], [], color=GREEN, alpha=0.25, label="allowed by the constraints")
    axes.plot(*page.emergencies.T, ".", color="0.75", markersize=2, label="emergencies", zorder=0)
    axes.scatter(*page.towns.T, 15 + 500 * page.shares, "0.25", label="towns, by their share")
    answers = {
        "1. free": page.free,
        "2. constrained": page.limited,
        "3. with the oracle": page.result,
    }
    for (label, result), style, colour in zip(
        answers.items(), "s^*", (ORANGE, BLUE, RED), strict=True
    ):
        axes.plot(*result.x, style, color=colour, markersize=9, label=label)
    axes.legend(loc="center left", bbox_to_anchor=(1.03, 0.5), frameon=False)


def minimax(page, figure):
    frequencies = np.linspace(0, 1, 2000)
    gain = np.cos(np.pi * np.outer(frequencies, np.arange(page.DEGREE + 1))) @ page.result.x
    axes = figure.add_subplot(xlim=(0, 1), ylim=(-70, 5), xlabel="ω / π", ylabel="gain, dB")
    for band, label, colour in (page.PASS_BAND, "pass", GREEN), (page.STOP_BAND, "stop", ORANGE):
        axes.axvspan(*np.divide(band, np.pi), color=colour, alpha=0.12, label=f"{label} band")
    axes.plot(frequencies, 20 * np.log10(np.abs(gain)), color=BLUE)
    least = 20 * np.log10(page.result.lower_bound)
    axes.hlines(least, page.STOP_BAND[0] / np.pi, 1, RED, "--", label="the proven least ripple")
    axes.legend()


def robust_fitting(page, figure):
    axes, ends = figure.add_subplot(xlabel="x", ylabel="y"), np.array([[0.0], [10.0]])
    axes.plot(page.X, page.y, ".", color=GREY, markersize=4)
    for q, line in page.lines.items():
        style, label = ("-", "median") if q == 0.5 else (":", f"quantile {q}")
        axes.plot(ends, line.predict(ends), style, color=BLUE, linewidth=2, label=label)
    squares = np.polyval(np.polyfit(page.X[:, 0], page.y, 1), ends)
    axes.plot(ends, squares, "--", color=RED, linewidth=2, label="least squares")
    axes.legend(ncols=2)


def eigenvalues(page, figure):
    network, spectrum = figure.subplots(1, 2)
    weights = page.result.value(page.w)
    for link, weight in zip(page.links, weights / weights.max(), strict=True):
        network.plot(*page.places[link].T, color="0.85", linewidth=0.6, zorder=0)
        network.plot(*page.places[link].T, color=BLUE, linewidth=5 * max(weight, 0))
    network.plot(*page.places.T, "o", color="0.2", markersize=4)
    network.set_axis_off()
    equal = np.full(len(weights), 1 / len(weights))
    for each, style, colour, label in (
        (equal, "s", ORANGE, "equal"),
        (weights, "o", BLUE, "optimal"),
    ):
        values = np.linalg.eigvalsh(page.B.T * each @ page.B)[1:8]
        spectrum.plot(range(2, 9), values, style, color=colour, label=f"{label} weights")
    spectrum.set(xlabel="k", ylabel="the k-th smallest eigenvalue", ylim=0)
    spectrum.legend()


def lagrangian(page, figure):
    progress, shares = figure.subplots(1, 2)
    relaxation = linprog(page.costs, -page.covers, -np.ones(len(page.covers)), bounds=(0, 1)).fun
    history = page.result.history
    progress.step(history.nfev, history.fun, where="post", color=BLUE, label="the bound")
    progress.axhline(relaxation, color=RED, linestyle="--", label="linear relaxation, by HiGHS")
    progress.set(xlabel="oracle calls", ylabel="cost")
    progress.legend()
    shares.bar(range(1, 51), np.sort(page.fractions)[::-1][:50], color=BLUE)
    shares.set(xlabel="the 50 most used columns", ylabel="recovered fraction")


def benders(page, figure):
    points, costs = figure.subplots(1, 2)
    seen, problem = [], page.sg.Problem(page.building @ page.capacity + page.operating)
    problem.solve(callback=seen.append)
    seen = [each for each in seen if np.isfinite(each.fun)]
    steps = [each.nit for each in seen]
    points.set_prop_cycle(color=[BLUE, ORANGE, GREEN, RED])
    points.plot(steps, [each.x for each in seen], ".-")
    points.set(xlabel="step", ylabel="each plant's capacity")
    costs.plot(steps, [each.fun for each in seen], ".-", color=BLUE, label="cost")
    optimum = page.whole.solve("highs").fun
    costs.axhline(optimum, color=RED, linestyle="--", label="the whole LP, by HiGHS")
    costs.set(xlabel="step")
    costs.legend()


def facility_location(page, figure):
    places, bounds = figure.subplots(1, 2)
    for site, town in np.argwhere(page.flows > 0.2):
        ends = np.array([page.sites[site], page.towns[town]]).T
        places.plot(*ends, color=BLUE, linewidth=page.flows[site, town] / 8, zorder=0)
    is_open = page.result.x == 1
    places.scatter(*page.towns.T, 2 * page.usual, "0.25", label="town")
    places.plot(*page.sites[is_open].T, "s", color=RED, label="open")
    places.plot(*page.sites[~is_open].T, "s", color=GREY, fillstyle="none", label="closed")
    places.set(aspect=1, xticks=[], yticks=[])
    places.legend(loc="center right", bbox_to_anchor=(0, 0.5), frameon=False)
    history, best = page.result.history, page.result.fun
    bounds.step(history.iteration, history.upper_bound, RED, where="post", label="best whole point")
    bounds.step(history.iteration, history.lower_bound, BLUE, where="post", label="proven bound")
    bounds.set(xlabel="steps", ylabel="cost", ylim=(0.95 * best, 1.05 * best))
    bounds.legend()


def cvxpy(page, figure):
    panels = [(page.terrain, "Greys", "terrain"), (page.delay.value, "Blues", "added delay")]
    for axes, (minutes, colours, title) in zip(figure.subplots(1, 2), panels, strict=True):
        image = axes.imshow(minutes, cmap=colours, vmin=0)
        figure.colorbar(image, label="minutes", location="bottom", shrink=0.7)
        axes.set(title=title, xticks=[], yticks=[])
    rows, columns = np.nonzero(page.crossing(page.terrain)[1])
    figure.axes[0].plot(columns, rows, "o-", color=RED, label="the quickest path")
    figure.axes[0].legend()


def learning(page, figure):
    left, right = figure.subplots(1, 2)
    free = page.sg.Problem(page.alarms, [page.careful]).solve()
    for result, style, name in (free, ":", "unconstrained"), (page.result, "-", "fair"):
        for chosen, colour, group in (
            (page.member, ORANGE, "members"),
            (~page.member, BLUE, "others"),
        ):
            shares, edges = np.histogram(page.X[chosen] @ result.x, 30, (-12, 10), density=True)
            middles = (edges[1:] + edges[:-1]) / 2
            left.plot(middles, shares, style, color=colour, label=f"{group}, {name}")
    left.set(xlabel="score", ylabel="density", ylim=(0, 1.5 * left.get_ylim()[1]))
    left.legend(frameon=False, fontsize="small", loc="upper left")
    budgets = [2, 3, 5, 7, 10, 15, 20, 30]
    runs = [page.problem.solve(max_passes=each) for each in budgets]
    errors = [abs(run.fun - page.result.fun) for run in runs]
    right.semilogy(budgets, errors, "o-", color=BLUE, label="error of the loss")
    violations = [run.infeasibility or np.nan for run in runs]
    right.semilogy(budgets, violations, "s", color=RED, label="violation, if any")
    right.set(xlabel="max_passes")
    right.legend(frameon=False, fontsize="small")


def scipy(page, figure):
    axes = figure.add_subplot(yscale="log", xlabel="calls", ylabel="best value − proven bound")
    methods = {"L-BFGS-B": ORANGE, "TNC": GREEN, "SLSQP": RED, page.sg.minimize: BLUE}
    for method, colour in methods.items():
        values = []

        def recorded(x, values=values):
            value, slope = page.largest(x)
            values.append(value)
            return value, slope

        limit = {"maxfun" if method == "TNC" else "maxiter": 10_000}
        page.minimize(**page.call | {"fun": recorded}, method=method, options=limit)
        errors = np.minimum.accumulate(values) - page.ours.lower_bound
        label = method if isinstance(method, str) else "subgrad"
        axes.plot(errors, color=colour, label=label, marker="o", markevery=[-1])
    axes.legend()


PICTURES = {
    draw.__name__.replace("_", "-"): draw
    for draw in (
        tutorial, minimax, robust_fitting, eigenvalues, lagrangian, benders, facility_location,
        learning, cvxpy, scipy,
    )
}  # fmt: skip


def run_page(name):
    text = next(DOCS.glob("tutorial.md" if name == "tutorial" else f"guides/{name}.md"))
    names = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for code in re.findall(r"^```python\n(.*?)^```$", text.read_text("utf-8"), re.M | re.S):
            exec(code, names)
    return SimpleNamespace(**names)


if __name__ == "__main__":
    for name in sys.argv[1:] or PICTURES:
        figure = Figure(figsize=(7.5, 3.6), layout="constrained")
        PICTURES[name](run_page(name), figure)
        figure.savefig(DOCS / "images" / f"{name}.png", dpi=110)
