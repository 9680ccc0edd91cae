"""What to ask of inexact oracles (on-demand accuracy; de Oliveira and Sagastizábal 2014).

Values are upper estimates and cuts lower ones, so every bound stays true. A step needs its errors,
weighted as they enter the penalty function, to be a fixed share of the decrease that it predicts:
then it is either a serious step or raises the model at the trial.
"""

import numpy as np

from subgrad.arrays import Array
from subgrad.evaluate.evaluator import Evaluator

FIRST_ACCURACY = 1.0  # before anything is known of the function's size
_ERROR_SHARE = 0.2  # of the predicted decrease
_LEAST_INFLUENCE = 1e-3  # of the largest: an oracle that has none now may have some at the trial


def request_accuracy(evaluator: Evaluator, weights: Array, predicted: float) -> None:
    """Share the error among the oracles, given the weights of the evaluator's rows."""
    evaluator.weights[:] = weights
    evaluator.backward()
    evaluator.weights[:] = 0.0
    places, adjoint = evaluator.program.places, evaluator.adjoint
    influence = np.array(
        [np.abs(adjoint[places[atom].outputs]).sum() for atom in evaluator.inexact]
    )
    influence[~np.isfinite(influence)] = 0.0
    influence = np.maximum(influence, _LEAST_INFLUENCE * influence.max() or 1.0)
    accuracies = _ERROR_SHARE * predicted / (len(influence) * influence)
    evaluator.accuracy.update(zip(evaluator.inexact, accuracies.tolist(), strict=True))


def constraint_weights(prices: Array, values: Array, allowed: Array, predicted: float) -> Array:
    """A row's error must also be small beside its own value, or it could not be seen to hold."""
    return np.maximum(prices, predicted / np.maximum(np.abs(values), allowed))
