"""What ``subgrad fit`` prints."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from subgrad.cli import output

if TYPE_CHECKING:
    from subgrad.fitting.coefficients import CoefficientTable
    from subgrad.fitting.saved import SavedModel
    from subgrad.fitting.training_set import TrainingSet
    from subgrad.solve.result import Result

_MOST_COEFFICIENTS, _QUANTILES_ACROSS = 200, 5
# Above this relative gap the digits get a note. A term below this share of the largest is rounding.
_SETTLED_GAP, _ROUNDING = 1e-9, 1e-11


def worst(results: Sequence["Result"]) -> "Result":
    """The result that decides the status of a fit of several classes."""
    return max(results, key=lambda result: (output.exit_code(result.status), result.gap))


def notes_on_digits(results: Sequence["Result"]) -> list[str]:
    from subgrad.fitting.linear import SETTLED_GAP, is_settled

    loose = [
        r for r in results if r.success and not is_settled(r, _SETTLED_GAP) and r.gap > SETTLED_GAP
    ]
    note = "a gap of {:.2g} bounds the objective, but some of the coefficients' digits may be wrong"
    return [note.format(max(result.gap for result in loose))] if loose else []


def as_json(
    model: "SavedModel",
    results: Sequence["Result"],
    examples: "TrainingSet",
    table: "CoefficientTable | None",
    notes: list[str],
) -> dict[str, Any]:
    """The saved model, with the fields that ``subgrad solve --json`` prints."""
    totals = {
        name: sum({id(r): getattr(r, name) for r in results}.values())
        for name in ("fun", "lower_bound", "nit", "nfev", "time")
    }
    inference = (
        {name: value for name, value in vars(table).items() if name[0] != "_"} if table else None
    )
    return {
        **output.summary(worst(results)),
        **totals,
        "rows": len(examples.y),
        "notes": notes,
        **model.to_json(),
        **({"inference": inference} if table else {}),
    }


def as_text(
    model: "SavedModel",
    results: Sequence["Result"],
    examples: "TrainingSet",
    inference: "CoefficientTable | None",
) -> str:
    import numpy as np

    from subgrad.fitting.coefficients import INTERCEPT, aligned
    from subgrad.fitting.training import training_score

    scores, sizes = training_score(model, examples)
    names, coef = [INTERCEPT, *model.features], np.vstack([model.intercept, model.coef.T])
    terms = np.abs(coef) * np.append(1.0, sizes)[:, None]
    coef[(terms < _ROUNDING * terms.max(axis=0)) & (terms > 0)] = 0.0
    rows = zip(names[: _MOST_COEFFICIENTS + 1], coef, strict=False)
    if len(results) == 1:
        header = ["", "coefficient"]
    elif model.classes is None:
        header = ["quantile", *(f"{level:g}" for level in model.quantiles)]
    else:
        header = ["class", *map(str, model.classes)]
    table = [header, *([name, *(f"{value:z.8g}" for value in row)] for name, row in rows)]
    summary = [
        ["objective", *(f"{result.fun:.10g}" for result in results)],
        ["gap", *(f"{result.gap:.2g}" for result in results)],
        ["status", *(result.status for result in results)],
    ]
    hidden = len(names) + 1 - len(table)
    more = [f"... and {hidden} more; --json and --save give them all"] * (hidden > 0)
    if len(results) > 1 and results[0] is results[1]:
        summary[0][0] = "sum of objectives"
    parts = [[_title(model, examples)]] + [[str(inference)]] * bool(inference)
    step = len(results) if model.classes else _QUANTILES_ACROSS
    for start in range(1, len(results) + 1, step):
        own = [[row[0], *row[start : start + step]] for row in table + summary]
        if inference:
            parts.append(aligned(own[: len(results) > 1] + own[len(table) :]))
        else:
            lines = aligned(own)
            parts += [lines[: len(table)] + more, lines[len(table) :]]
    closing = [f"Accuracy on these rows: {scores[0]:.2%}"]
    if model.classes is None:
        closing = [f"Mean absolute error on these rows: {scores[0]:.8g}"] * (len(results) == 1)
    if not worst(results).success:
        closing.append(worst(results).message)
    return "\n\n".join("\n".join(part) for part in [*parts, closing] if part)


def _title(model: "SavedModel", examples: "TrainingSet") -> str:
    if model.classes is None:
        first, *others = model.quantiles
        subject = f"{len(others) + 1} quantiles" if others else f"Quantile {first:g}"
        subject += f" of {model.target!r}"
    elif len(model.classes) == 2:
        subject = "SVM for {!r}, {!r} (negative) against {!r} (positive)".format(
            model.target, *model.classes
        )
    else:
        subject = f"SVM for {model.target!r}, each class against the rest"
    return f"{subject}, from {len(examples.y)} rows"
