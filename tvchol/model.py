"""The model's switches and hyperparameters, as plain frozen data."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import Field, dataclass, field, fields
from inspect import cleandoc
from numbers import Real
from typing import Any, get_args

from tvchol.errors import InputError, one_of, whole_number

PRIORS = ("nmig", "normal-gamma", "laplace", "ssvs", "laplace-t")
CYCLES = "day", "week", "year"

_PUBLISHED: dict[int | str, dict[str, Any]] = {
    1: {"inverse_gamma_shape": 5, "scale_prior": (51, 5), "variance_prior": (1e-4, 1e-4)},
    2: {"inverse_gamma_shape": 25, "scale_prior": (50, 1.5), "variance_prior": (5, 1.5)},
    "inflation": {
        "spike_ratio": 0.05,
        "inverse_gamma_shape": 50,
        "scale_prior": (50, 0.05),
        "variance_prior": (31, 4.22),
    },
}

# The paper's priors, and none of the terms that it lacks.
AS_IN_THE_PAPER: dict[str, Any] = {
    "spike_ratio": 0.005,
    "gamma_shape": 0.5,
    "scale_prior": (2.0, 0.01),
    "persistence_prior": (77.6, 2.4),
    "stay_spike_prior": (77.6, 2.4),
    "stay_slab_prior": (77.6, 2.4),
    "volatility_scale": 1.0,
    "volatility_persistence_prior": (20.0, 1.5),
    "excess_dof_mean": 10.0,
    "excess_dof_shape": 1.0,
    "composites": 0,
    "drivers": False,
    "spike": "scaled",
    "shared_priors": False,
    "max_paths": None,
    "coefficient_limit": None,
    "lags": 0,
    "factors": None,
    "cycles": (),
    "detrend": False,
    "clocks": False,
    "knots": False,
}


def _setting(default: Any, meaning: str, **limits: Any) -> Any:
    """A field that carries its help text and limits, for validation and for the command line."""
    return field(default=default, metadata={"help": meaning, **limits})


@dataclass(frozen=True)
class Model:
    """Which model to fit. docs/model.md gives the equations and each field's symbol in the paper.

    Examples:
        >>> import tvchol
        >>> tvchol.Model(factors=2, lags=1)
        Model(lags=1, factors=2)
    """

    prior: str = _setting("normal-gamma", "prior of the coefficients' scales", choices=PRIORS)
    level: bool = _setting(True, "let each coefficient hover around a level of its own")
    volatility: str = _setting("stochastic", "error variance over time", choices=("stochastic", "constant"))
    errors: str = _setting("student", "error distribution", choices=("student", "normal"))
    common_scale: bool = _setting(True, "scale all error variances by a shared index of past volatility")
    max_regressors: int | None = _setting(25, "most earlier series that a series is regressed on, or none for all")
    standardize: bool = _setting(True, "centre and scale each series; results stay in your units")

    spike_ratio: float = _setting(0.001, "r: variance in the spike over variance in the slab", at_most=1)
    gamma_shape: float = _setting(0.8, "a: shape of the normal-gamma prior")
    inverse_gamma_shape: float = _setting(5.0, "nu: shape of the NMIG and Laplace-t slabs", above=1)
    scale_prior: tuple[float, float] = _setting((2.0, 0.3), "c0, C0: inverse-gamma prior of Q")
    persistence_prior: tuple[float, float] = _setting((77.6, 2.4), "Beta prior of phi")
    stay_spike_prior: tuple[float, float] = _setting((30.0, 0.4), "Beta prior of w00")
    stay_slab_prior: tuple[float, float] = _setting((30.0, 0.15), "Beta prior of w11")
    level_scale: float = _setting(1.0, "scale of the half-Cauchy prior on the levels' global scale")

    variance_prior: tuple[float, float] = _setting((1e-4, 1e-4), "inverse-gamma prior of a constant variance")
    log_variance_mean: float = _setting(0.0, "prior mean of mu, the mean log variance", above=-math.inf)
    log_variance_sd: float = _setting(10.0, "prior standard deviation of mu")
    volatility_scale: float = _setting(1.0, "scale of the half-normal prior on the log variance's spread")
    volatility_persistence_prior: tuple[float, float] = _setting(
        (20.0, 1.5), "Beta prior of the log variance's persistence"
    )
    excess_dof_mean: float = _setting(20.0, "prior mean of the Student t's degrees of freedom, less 2")
    common_decay: float = _setting(0.9, "weight of the past in the common scale", at_most=1)
    common_power: float = _setting(0.8, "exponent of the common scale", at_most=1)
    proposal_concentration: float = _setting(1000.0, "alpha: tightness of the gerlach proposal for phi")

    # Fields can be given by position, so new ones go last.
    lags: int | str = _setting("auto", "past dates that each series' mean depends on: auto, a count, or 0", word="auto")
    coefficients: str = _setting("dynamic", "whether coefficients move", choices=("dynamic", "constant"))
    composites: int = _setting(3, "most estimates of common factors among a row's regressors")
    drivers: bool = _setting(True, "let each row learn how past moves drive its variance")
    spike: str = _setting("zero", "centre of the spike: zero, or the scaled level", choices=("zero", "scaled"))
    shared_priors: bool = _setting(True, "learn across a row how far coefficients move and how often they switch")
    max_paths: int | None = _setting(10, "beyond this many regressors, only those that show movement get a path")
    coefficient_limit: float | None = _setting(
        1.0, "soft bound on a standardised coefficient's level and spread, or none"
    )
    driver_scale: float = _setting(0.25, "prior standard deviation of a driver's weight")
    excess_dof_shape: float = _setting(2.0, "shape of the gamma prior on the degrees of freedom less 2")
    factors: int | str | None = _setting(
        "auto", "common factors, which come first in the order: auto, a count, or 0 for none", word="auto"
    )
    cycles: Sequence[float | str] = _setting(
        "auto",
        "periods of the means, variances and coefficients: auto, numbers of dates, day, week or year",
        words=CYCLES,
    )
    detrend: bool = _setting(True, "take a clear trend or lasting shift out of a mean, unless lags or exog are given")
    clocks: bool = _setting(True, "find the changes that many series share, and let each regression follow them")
    knots: bool = _setting(True, "sample slow paths a few dates apart, and at every date where the data ask for it")

    def __post_init__(self) -> None:
        for setting in fields(self):
            checked = _checked(setting, getattr(self, setting.name))
            object.__setattr__(self, setting.name, checked)
        if self.coefficients == "constant" and not self.level:
            raise InputError("With coefficients='constant' a coefficient is its level, so level must be True.")

    @property
    def lag_count(self) -> int:
        """The lags among a row's regressors. With "auto" there are none: only the forecasts get any."""
        return self.lags if isinstance(self.lags, int) else 0

    @property
    def periods(self) -> Sequence[float | str]:
        """The cycles that are named. With "auto" there are none until a fit has chosen."""
        return () if self.cycles == "auto" else self.cycles

    @classmethod
    def paper(cls, prior: str = "nmig", example: int | str = 1, **changes: object) -> "Model":
        """Uribe and Lopes's model, with their settings.

        Args:
            prior: One of their five priors.
            example: 1, 2 or "inflation".
            **changes: Any other settings.

        Returns:
            The `Model`.

        Examples:
            >>> import tvchol
            >>> tvchol.Model.paper("laplace", 2).level
            False
        """
        one_of("example", example, _PUBLISHED)
        switches = {
            "level": False,
            "volatility": "constant",
            "errors": "normal",
            "common_scale": False,
            "max_regressors": None,
            "standardize": False,
        }
        return cls(prior=prior, **{**AS_IN_THE_PAPER, **switches, **_PUBLISHED[example], **changes})

    def __repr__(self) -> str:
        return f"Model({', '.join(f'{name}={getattr(self, name)!r}' for name in changed_fields(self))})"


def _checked(setting: Field, value: Any) -> Any:
    """The value in its plain form, so that equal models compare and serialise equally."""
    name, default, limits = setting.name, setting.default, setting.metadata
    if value is None and type(None) in get_args(setting.type):
        return None
    if isinstance(value, str) and value == default == "auto":
        return value
    if "words" in limits:
        each = value if isinstance(value, Iterable) and not isinstance(value, str) else () if value is None else [value]
        return tuple(dict.fromkeys(map(_period, each)))
    if "word" in limits:
        if isinstance(value, str):
            raise InputError(f"{name} must be {limits['word']!r} or a whole number, not {value!r}.")
        return whole_number(name, value, 0)
    if "choices" in limits:
        one_of(name, value, limits["choices"])
        return str(value)
    if isinstance(default, bool):
        one_of(name, value, (True, False))
        return bool(value)
    if isinstance(default, int):
        return whole_number(name, value, 0)
    if isinstance(default, tuple):
        if isinstance(value, str) or not hasattr(value, "__len__") or len(value) != 2:
            raise InputError(f"{name} must be a pair of positive numbers, not {value!r}.")
        return tuple(_number(name, part) for part in value)
    return _number(name, value, limits.get("above", 0), limits.get("at_most", math.inf))


def _period(value: Any) -> float | str:
    if isinstance(value, str) and value in CYCLES:
        return value
    if not isinstance(value, Real) or not 2 <= float(value) < math.inf:
        raise InputError(f"cycles takes periods of at least 2 dates, or 'day', 'week' or 'year', not {value!r}.")
    return int(float(value)) if float(value).is_integer() else float(value)


def _number(name: str, value: Any, above: float = 0, at_most: float = math.inf) -> float:
    is_number = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if not (is_number and above < value <= at_most):
        lower = f" above {above}" if math.isfinite(above) else ""
        upper = f" and at most {at_most}" if math.isfinite(at_most) else ""
        raise InputError(f"{name} must be a finite number{lower}{upper}, not {value!r}.")
    return float(value)


def unused_outputs(model: Model) -> set[str]:
    """The sampler's outputs that mean nothing under this model's switches."""
    unused = set() if model.level else {"level"}
    if model.volatility == "constant":
        unused |= {"log_variance_scale", "log_variance_persistence", "volatility_acceptance"}
    if model.errors == "normal":
        unused |= {"dof", "dof_acceptance"}
    if not model.drivers:
        unused |= {"driver_weight"}
    return unused


def allows_for_persistence(model: Model) -> bool:
    """Whether a row may count a date as a fraction of one."""
    return model.lags == "auto" and model.volatility == "stochastic"


def follows_clocks(model: Model) -> bool:
    return model.clocks and model.level and model.drivers and model.coefficients == "dynamic"


def changed_fields(model: Model) -> list[str]:
    return [each.name for each in fields(model) if getattr(model, each.name) != each.default]


def spike_loading(model: Model) -> float:
    """How much of its level a coefficient keeps in the spike."""
    return 0.0 if model.spike == "zero" else math.sqrt(model.spike_ratio)


def check_model(model: Any) -> None:
    if not isinstance(model, Model):
        raise InputError(f"model must be a tvchol.Model, not {model!r}.")


DEFAULT_MODEL = Model()
# For `help()`, which would show none of the fields' meanings.
_ARGUMENTS = "".join(f"    {each.name}: {each.metadata['help']}\n" for each in fields(Model))
Model.__doc__ = cleandoc(Model.__doc__ or "").replace("Examples:", f"Args:\n{_ARGUMENTS}\nExamples:")
