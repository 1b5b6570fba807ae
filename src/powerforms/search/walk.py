"""A local search that runs in short slices, each in whichever worker is free."""

import numpy as np

from powerforms.modelling.values import Guess
from powerforms.search.ac_model import ACModel, Plan
from powerforms.solvers.program import Result


class Walk:
    """Holds only what pickles. The compiled model is passed in."""

    def __init__(self, seed: int) -> None:
        self.random = np.random.default_rng(seed)
        self.best: Result = Result()
        self.hints: list[Guess] = []  # values of the integer variables that are worth a try, whole or not
        self.exhausted = False  # nothing is left to try
        self.is_checking = False  # what is left is unlikely to pay

    def step(self, ac: ACModel) -> None:
        """Make one move, of a few solves."""
        raise NotImplementedError

    def adopt(self, plan: Plan) -> None:
        """Learn of a plan from elsewhere."""
        if plan.result.value < self.best.value:
            self.best = plan.result
