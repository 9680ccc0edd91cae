"""What to ask of inexact oracles (on-demand accuracy; de Oliveira and Sagastizábal 2014).

Values are upper estimates and cuts lower ones, so every bound stays true. A step needs its errors,
weighted as they enter the penalty function, to be a fixed share of the decrease that it predicts:
then it is either a serious step or raises the model at the trial. Under an atom an oracle's weight
changes from point to point, so the first request is a guess, and a second one may correct it.
"""

import numpy as np

from subgrad.arrays import Array
from subgrad.evaluate.evaluator import Evaluator

FIRST_ACCURACY = 1.0  # before anything is known of the function's size
_ERROR_SHARE = 0.2  # of the predicted decrease
_FIRST_LEAST_INFLUENCE = 1e-3  # of the largest: an oracle with none now may have some at the trial
_CAUTION = 10.0  # by which that grows, up to 1, whenever a guess was too loose
_MOST_TIGHTENING = 1e-3  # of an error, in one request
_MET = 1.001  # an error up to this times the accuracy asked has met it


class Accuracy:
    """Sets `evaluator.accuracy`."""

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator, self._least_influence = evaluator, _FIRST_LEAST_INFLUENCE
        self._last_error = np.inf  # at the present trial

    def request(self, weights: Array, predicted: float) -> None:
        """Share the error among the oracles, given the weights of the evaluator's rows.

        By convexity the slopes at the upper estimates bound what the errors are worth.
        """
        evaluator, self._last_error = self._evaluator, np.inf
        evaluator.replay(None)
        evaluator.weights[:] = weights
        evaluator.backward()
        evaluator.weights[:] = 0.0
        places, adjoint = evaluator.program.places, evaluator.adjoint
        influence = np.array(
            [np.abs(adjoint[places[atom].outputs]).sum() for atom in evaluator.inexact]
        )
        influence[~np.isfinite(influence)] = 0.0
        influence = np.maximum(influence, self._least_influence * influence.max() or 1.0)
        accuracies = _ERROR_SHARE * predicted / (len(influence) * influence)
        evaluator.accuracy.update(zip(evaluator.inexact, accuracies.tolist(), strict=True))

    def tighten(self, error: float, predicted: float) -> bool:
        """The errors came to `error`, which hides the step's worth. False if asking cannot help."""
        evaluator, asked = self._evaluator, self._evaluator.accuracy
        answers = {atom: evaluator.answers[atom] for atom in evaluator.inexact}
        errors = {
            atom: float(np.max(answer.value - answer.cuts[0].value))
            for atom, answer in answers.items()
            if answer.cuts and not answer.is_outside
        }
        # The error is found again by a subtraction, to the rounding of the value.
        met = [
            atom
            for atom, own in errors.items()
            if 0.0 < own <= _MET * asked[atom] + 2 * np.max(np.spacing(np.abs(answers[atom].value)))
        ]
        is_helping = len(met) == len(errors) or error <= self._last_error / 2
        if not (met and is_helping and (error < self._last_error or error == np.inf)):
            return False
        factor = max(_ERROR_SHARE * predicted / error, _MOST_TIGHTENING)
        asked.update({atom: factor * errors[atom] for atom in met})
        self._least_influence, self._last_error = min(_CAUTION * self._least_influence, 1.0), error
        return True


def constraint_weights(prices: Array, values: Array, allowed: Array, predicted: float) -> Array:
    """A row's error must also be small beside its own value, or it could not be seen to hold."""
    return np.maximum(prices, predicted / np.maximum(np.abs(values), allowed))
