"""How long to sample, and what to keep."""

import secrets
from dataclasses import dataclass

from tvchol.errors import whole_number

CHAINS, DRAWS = 4, 100
LEAST_TUNE, LEAST_THIN, MOST_THIN = 70, 2, 32  # where a row chooses at first
LONGER = 4  # times as far as that, which a row runs by itself if it has not converged, and again with each `redo`
LEVELS = (0.01, 0.025, 0.05)
QUANTILES = (0.05, 0.5, 0.95)
QUANTITIES = ("covariance", "correlation", "precision", "partial_correlation", "coefficients", "volatility")
DERIVED = ("beta", "mean", "mean_coefficients", "impulse_response")  # the other methods of a Fit that give draws


@dataclass(frozen=True)
class Settings:
    chains: int
    draws: int
    thin: int | None  # None lets each row choose
    tune: int | None
    orderings: int = 1

    def __post_init__(self) -> None:
        for name, least in (("chains", 1), ("draws", 1), ("thin", 1), ("tune", 0), ("orderings", 1)):
            if getattr(self, name) is not None or name not in ("thin", "tune"):
                object.__setattr__(self, name, whole_number(name, getattr(self, name), least))

    @property
    def sweeps(self) -> int:
        """Of a typical row."""
        return (LEAST_TUNE if self.tune is None else self.tune) + self.draws * (self.thin or 2 * LEAST_THIN)

    @property
    def may_extend(self) -> bool:
        """Whether a row runs on until it has converged. R-hat from fewer draws is too noisy to act on."""
        return self.thin is None and self.tune is None and self.chains * self.draws >= CHAINS * DRAWS

    @property
    def all_draws(self) -> tuple[int, int]:
        """A result's first two axes."""
        return self.chains * self.orderings, self.draws

    def chains_of(self, ordering: int) -> slice:
        """Where an ordering's chains lie among all the pooled ones."""
        return slice(ordering * self.chains, (ordering + 1) * self.chains)


def seed_or_new(seed: int | None) -> int:
    # 48 bits survive any JSON reader exactly.
    return secrets.randbits(48) if seed is None else whole_number("seed", seed, 0)
