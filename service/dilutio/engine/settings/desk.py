"""`[fit]` and `[optimize]`."""

from typing import Any, Literal, Self

from pydantic import model_validator

from dilutio.core.errors import InputError
from dilutio.core.settings import (
    Count,
    Field,
    Formula,
    Name,
    NonNegative,
    Number,
    Positive,
    Range,
    Settings,
    Text,
)

Interpolation = Literal["linear", "hold", "backfill"]


class Measured(Settings):
    """A signal that the model is fitted to. `name = "formula"` is short for `name.model = "formula"`."""

    model: Formula | None = Field(
        default=None,
        description="What the model predicts for it: a formula of species, parameters, signals, and the "
        "names of reactions and gases, which stand for their rates. Default: the species of its name.",
    )
    sd: Positive | None = Field(
        default=None,
        description="The standard deviation of a measurement. Default: estimated from the residuals.",
    )
    relative_sd: NonNegative = Field(
        default=0.0, le=1, description="A further error, as a part of the measured value: 0.05 is 5%."
    )

    @model_validator(mode="before")
    @classmethod
    def _from_formula(cls, data: Any) -> Any:
        return {"model": data} if isinstance(data, str) else data


class Fit(Settings):
    """What `dilutio fit` identifies."""

    parameters: tuple[Name, ...] | None = Field(
        default=None,
        min_length=1,
        description="The parameters to fit. Default: every number in [model.parameters] that the model uses.",
    )
    ranges: dict[Name, Range] = Field(
        default={},
        description="Bounds on parameters. Without one, a parameter that starts above zero stays above it, "
        "and any other is free.",
    )
    measured: dict[str, Measured] = Field(
        default={},
        max_length=50,
        description="The signals to fit to. Default: those that have the name of a species.",
    )
    initial: dict[Name, Literal["free", "known"]] = Field(
        default={},
        description='Whether a species starts each batch from a fitted value ("free") or from its `initial` '
        '("known"). Default: free in the batches in which it is measured.',
    )
    interpolation: dict[str, Interpolation] = Field(
        default={},
        description='How an input runs between its readings: "linear", "hold" (until the next) or '
        '"backfill" (since the last). Default: flows and feed concentrations hold, and others are linear.',
    )
    batch: Text | None = Field(
        default=None,
        min_length=1,
        description='The column that tells the batches in a file apart. Default: "batch", "run" or "experiment".',
    )
    starts: Count = Field(
        default=4, ge=1, le=100, description="From how many sets of parameters the search begins."
    )


class Recycle(Settings):
    """A separator that returns part of the outflow to the tank."""

    ratio: NonNegative = Field(description="The returned flow over the feed flow.")
    concentration: dict[Name, NonNegative] = Field(
        description="For a species, its concentration in the returned flow over that in the tank. Default: 1."
    )

    @model_validator(mode="after")
    def _some_leaves(self) -> Self:
        for name, passing in self.passage().items():
            if passing <= 0:
                raise InputError.at(
                    f"concentration.{name}",
                    f"returns all of it or more. Keep it under 1 + 1/ratio, which is {1 + 1 / self.ratio:g}.",
                )
        return self

    def passage(self) -> dict[str, float]:
        """For each species, its concentration in the net outflow over that in the tank."""
        return {name: 1 + self.ratio * (1 - factor) for name, factor in self.concentration.items()}


class Optimize(Settings):
    """What `dilutio optimize` searches."""

    product: Name | None = Field(
        default=None, description="The species whose output per volume and hour counts. Default: the biomass."
    )
    maximize: Formula | None = Field(
        default=None,
        description="In place of `product`: a formula of species, parameters, signals, `model.dilution`, and "
        "the names of reactions and gases, which stand for their rates.",
    )
    dilution: Range | None = Field(
        default=None, description="The dilution rates to search, in 1/h. Default: all up to washout."
    )
    vary: dict[Name, Range] = Field(
        default={},
        max_length=4,
        description="Signals or parameters to search as well, such as temperature and pH, with their ranges.",
    )
    values: dict[str, Number] = Field(
        default={}, description="The steady values of the other signals that the model reads."
    )
    recycle: Recycle | None = Field(default=None, description="Cell recycle, if there is any.")
    margin: Positive = Field(
        default=0.1, lt=1, description="The safe point keeps this part of the washout rate in reserve."
    )

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.product and self.maximize:
            raise InputError.at("maximize", "cannot stand beside product. Give one or the other.")
        if self.dilution and self.dilution[0] < 0:
            raise InputError.at("dilution", "cannot reach under zero.")
        for name in self.vary.keys() & self.values.keys():
            raise InputError.at(f"values.{name}", "is in vary too. Give it a range or a value, not both.")
        return self
