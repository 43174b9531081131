"""The class that the manual's script for `replay` takes as given."""

import math


class MyAdam:
    def __init__(self, weights: list[float], beta1: float, beta2: float) -> None:
        self.weights, self.beta1, self.beta2, self.steps = list(weights), beta1, beta2, 0
        self.first, self.second = [0.0] * len(weights), [0.0] * len(weights)

    def step(self, lr: float, gradient: list[float]) -> None:
        self.steps += 1
        for index, g in enumerate(gradient):
            m = self.first[index] = self.beta1 * self.first[index] + (1 - self.beta1) * g
            v = self.second[index] = self.beta2 * self.second[index] + (1 - self.beta2) * g * g
            root = math.sqrt(v / (1 - self.beta2**self.steps))
            self.weights[index] -= lr * m / (1 - self.beta1**self.steps) / (root + 1e-8)
