"""What ``subgrad fit`` prints."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from subgrad.cli import output

if TYPE_CHECKING:
    from subgrad.fitting.saved import SavedModel
    from subgrad.fitting.training_set import TrainingSet
    from subgrad.solve.result import Result

_MOST_COEFFICIENTS = 200


def worst(results: Sequence["Result"]) -> "Result":
    """The result that decides the status of a fit of several classes."""
    return max(results, key=lambda result: (output.exit_code(result.status), result.gap))


def as_json(
    model: "SavedModel", results: Sequence["Result"], examples: "TrainingSet", notes: list[str]
) -> dict[str, Any]:
    """The saved model, with the fields that ``subgrad solve --json`` prints."""
    totals = {
        name: sum(getattr(r, name) for r in results)
        for name in ("fun", "lower_bound", "nit", "nfev", "time")
    }
    return {
        **output.summary(worst(results)),
        **totals,
        "rows": len(examples.y),
        "notes": notes + examples.notes,
        **model.to_json(),
    }


def as_text(model: "SavedModel", results: Sequence["Result"], examples: "TrainingSet") -> str:
    names = model.features
    shown = [[f"{value:.8g}" for value in row] for row in model.coef.T[:_MOST_COEFFICIENTS]]
    coefficients = [[name, *row] for name, row in zip(names, shown, strict=False)]
    if model.classes is None or len(model.classes) == 2:
        header = ["", "coefficient"]
    else:
        header = ["class", *map(str, model.classes)]
    table = [header, ["(intercept)", *(f"{value:.8g}" for value in model.intercept)], *coefficients]
    summary = [
        ["objective", *(f"{result.fun:.10g}" for result in results)],
        ["gap", *(f"{result.gap:.2g}" for result in results)],
        ["status", *(result.status for result in results)],
    ]
    lines = _aligned(table + summary)
    hidden = len(names) - len(shown)
    between = [f"... and {hidden} more; --json and --save give them all"] if hidden else []
    closing = [_training_score(model, examples)]
    if not worst(results).success:
        closing.append(worst(results).message)
    parts = [[_title(model, examples)], lines[: len(table)] + between, lines[len(table) :], closing]
    return "\n\n".join("\n".join(part) for part in parts)


def _title(model: "SavedModel", examples: "TrainingSet") -> str:
    if model.classes is None:
        subject = f"Quantile {model.parameters.get('quantile', 0.5):g} of {model.target!r}"
    elif len(model.classes) == 2:
        subject = "SVM for {!r}, {!r} (negative) against {!r} (positive)".format(
            model.target, *model.classes
        )
    else:
        subject = f"SVM for {model.target!r}, each class against the rest"
    return f"{subject}, from {len(examples.y)} rows"


def _training_score(model: "SavedModel", examples: "TrainingSet") -> str:
    from subgrad.fitting.training import training_score

    score = training_score(model, examples)
    if model.classes is None:
        return f"Mean absolute error on these rows: {score:.8g}"
    return f"Accuracy on these rows: {score:.2%}"


def _aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join([name.ljust(widths[0]), *map(str.rjust, values, widths[1:])])
        for name, *values in rows
    ]
