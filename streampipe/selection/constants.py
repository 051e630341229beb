"""The constants of Guha and McGregor's Figure 1: as printed, and as calibrated."""

import math
from dataclasses import dataclass

from streampipe.errors import ConfigError
from streampipe.sketches.declared_state import DeclaredState


@dataclass(frozen=True)
class Constants(DeclaredState):
    """How each phase of `RandomOrderSelection` divides its input. Logarithms are natural.

    epsilon: ε. A phase samples s = 2 ln n / ε values.
    window: they are drawn from the next s' = window·(ln n + t) / ε values in the bracket.
    share: c₁, the share of the gap that is spent on estimating their ranks.
    accept: c₂. A sample within accept·√(n ln n) ranks of the target ends the search.
    stop: a gap under (stop·√(n ln n) + t + s') / c₁ ends it too.
    caution: t is multiplied by this in both formulas.
    """

    epsilon: float
    window: float
    share: float
    accept: float
    stop: float
    caution: float = 1

    def __post_init__(self) -> None:
        if not (1e-4 <= self.epsilon < 1 and 1e-4 <= self.share < 1 and 2 <= self.window <= 1e6):
            raise ConfigError(
                "epsilon and share must be from 0.0001 to below 1, and window from 2 to a million"
            )
        if not (self.accept >= 0 and self.stop >= 0 and 0 <= self.caution <= 1):
            raise ConfigError("accept and stop cannot be negative, and caution is from 0 to 1")

    def _validate(self) -> None:
        self.__post_init__()

    def sample_size(self, length: int) -> int:
        return math.ceil(2 * _log(length) / self.epsilon)

    def window_size(self, length: int, t: int) -> int:
        return math.ceil(self.window * (_log(length) + self.caution * t) / self.epsilon)

    def close_enough(self, length: int) -> float:
        return self.accept * math.sqrt(length * _log(length))

    def least_gap(self, length: int, t: int) -> float:
        noise = self.stop * math.sqrt(length * _log(length))
        return (noise + self.caution * t + self.window_size(length, t)) / self.share


def _log(length: int) -> float:
    return max(1.0, math.log(length))


# The paper's constants, chosen for its proof. Step (d) accepts an error of 0.93 n at n = 10⁶, so
# only one phase runs.
PRINTED = Constants(
    epsilon=0.1, window=48, share=0.1, accept=1 / 0.1 + 9 * 8 / math.sqrt(0.1 * (1 - 0.1)), stop=1
)

# A larger share estimates ranks better, but later phases then miss more values, which widens the
# guaranteed bounds. A smaller epsilon costs memory. `caution` is 0 because a sample biased by an
# adversary costs only one more phase, whereas stopping early costs accuracy. docs/benchmarks.md has
# the measurements.
PRACTICAL = Constants(epsilon=0.2, window=2, share=0.25, accept=0.01, stop=0.01, caution=0)
