"""What a tuning is to learn."""

import dataclasses

from ..penalties.adaptive import AdaptivePlate, trend_of
from ..penalties.base import Penalty

ALL_FIELDS = ("*",)  # As `Goal.fixed`, this leaves only λ and the terms' weights to move.


@dataclasses.dataclass(frozen=True)
class Goal:
    """What to minimise, and which of the penalty's parameters may move."""

    by_likelihood: bool  # or else by the user's criterion
    fixed: tuple[str, ...]  # the names of the parameters to hold
    learns_fields: bool  # an adaptive plate's stiffness and anisotropy
    learns_noise: bool = False  # as a smooth field

    @staticmethod
    def of(
        penalty: Penalty,
        by_likelihood: bool,
        fixed: tuple[str, ...] = (),
        learns_noise: bool = False,
    ) -> "Goal":
        learns_fields = by_likelihood and isinstance(penalty, AdaptivePlate) and fixed != ALL_FIELDS
        return Goal(by_likelihood, fixed, learns_fields, learns_noise)

    def has_trend(self, penalty: Penalty) -> bool:
        """Whether the penalty has a trend, or will have one when it is tuned."""
        learns_trend = self.learns_fields and "trend" not in self.fixed
        return learns_trend or trend_of(penalty) is not None
