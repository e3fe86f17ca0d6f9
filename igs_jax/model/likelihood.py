"""How the readings scatter about the field."""

import equinox as eqx

from .._refusals import refuse
from .families import Binomial, Family, Gaussian, Quantile


class Likelihood(eqx.Module):
    """Normal noise, normal noise with a few outliers, or a family's distribution."""

    family: Family = Gaussian()
    is_robust: bool = eqx.field(static=True, default=False)

    @staticmethod
    def of(family: Family | None, robust: bool) -> "Likelihood":
        """The likelihood that a user's keywords `family` and `robust` stand for."""
        likelihood = Likelihood(Gaussian() if family is None else family, bool(robust))
        likelihood.refuse(robust and "robust")
        return likelihood

    @property
    def is_normal(self) -> bool:
        """Whether the noise is normal, so that no iteration changes the weights."""
        return type(self.family) is Gaussian

    @property
    def is_additive(self) -> bool:
        """Whether a reading is the field plus noise, so that the field's integrals are loads."""
        return self.is_normal or isinstance(self.family, Quantile)

    @property
    def shares_factorisation(self) -> bool:
        """Whether one factorisation serves any set of values."""
        return self.is_normal and not self.is_robust

    @property
    def per_trial(self) -> Family:
        """The family of a single trial. The number of trials goes into the weights."""
        return Binomial() if type(self.family) is Binomial else self.family

    def refuse(self, option: str | bool | None) -> None:
        """Raise an error if this option needs normal noise, and the noise is not normal."""
        if not self.is_normal:
            refuse("family", option, names={"family": f"the family {type(self.family).__name__}"})
