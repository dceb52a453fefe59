"""What every backend is given, and what it gives back."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

from didmatch._errors import DidmatchError, check_choice, check_count
from didmatch._formula.spec import Formula, PanelColumns, panel_columns
from didmatch._inference.cells import Cells
from didmatch._inference.estimates import Estimates
from didmatch._input.ledger import Ledger
from didmatch._panel.clock import MAX_PERIODS
from didmatch._panel.sample import Sample
from didmatch._panel.scope import PanelScope

MAX_DRAWS = 100_000
CHOICES = {
    "control": ("never", "notyet"),
    "base": ("last", "mean", "varying"),
    "inference": ("conventional", "adjusted", "jackknife", "wild"),
    "weights_at": ("base", "first", "mean"),
    "family": ("gaussian", "poisson"),
}
_FOR_ALL = {"subset", "split", "inference"}


@dataclass(frozen=True)
class Options:
    """The options of `fit`. A default means that the user did not ask."""

    cluster: str | Sequence[str] | None = None
    vcov: str | None = None
    weights: str | None = None
    control: str | None = None
    base: str | None = None
    anticipation: int = 0
    periods: Any = None
    panel: str | None = None
    bootstrap: int = 0
    seed: int | None = None
    n_jobs: int | None = None
    inference: str | None = None
    subset: str | None = None
    split: str | None = None
    weights_at: str | None = None
    family: str | None = None
    offset: str | None = None

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            if getattr(self, name) is not None:
                check_choice(name, getattr(self, name), choices)
        if self.weights_at and self.weights is None:
            raise DidmatchError("weights_at= chooses among the values of weights=: give that too.")
        if self.subset is not None and not isinstance(self.subset, str):
            raise DidmatchError(
                f'subset takes text such as "year >= 2005", not {type(self.subset).__name__}.'
            )
        if self.vcov is not None and not isinstance(self.vcov, str):
            raise DidmatchError(f'vcov takes text such as "hetero", not {self.vcov!r}.')
        check_count("anticipation", self.anticipation)
        check_count("bootstrap", self.bootstrap)
        check_count("seed", 0 if self.seed is None else self.seed)
        if self.n_jobs not in (None, -1):
            check_count("n_jobs, unless -1 for all cores,", self.n_jobs, 1)
        if self.anticipation > MAX_PERIODS:
            raise DidmatchError(f"anticipation={self.anticipation} leaves no untreated period.")
        if self.bootstrap and not 10 <= self.bootstrap <= MAX_DRAWS:
            raise DidmatchError(f"bootstrap takes 10 to {MAX_DRAWS:,} draws; 1000 is usual.")

    @property
    def weighted(self) -> str:
        """What a summary adds to the size of the sample."""
        return f", weighted by {self.weights}" if self.weights else ""

    def given(self) -> list[str]:
        """The options that differ from their defaults."""
        values = [(f.name, getattr(self, f.name), f.default) for f in fields(self)]
        return [n for n, value, usual in values if (value is not None if usual is None else value)]


@dataclass(frozen=True)
class Request:
    """One call: its formula, its data and its options."""

    formula: Formula
    scope: PanelScope
    options: Options
    user: str
    """What to call the estimator in messages: 'match()'."""
    shared: dict[Any, Any] = field(default_factory=dict)
    """Work that the fits of one call can share, such as the matches for several outcomes."""

    @property
    def ledger(self) -> Ledger:
        return self.scope.ledger

    @property
    def columns(self) -> PanelColumns:
        return panel_columns(self.formula, self.user)

    def sample(self) -> Sample:
        """The data by unit and period."""
        return Sample(self.scope, self.columns)


@dataclass(frozen=True)
class Fitted:
    """Estimates, and what a reader needs to know about them. It has `rows`, `cells` or both."""

    title: str
    estimator: str
    """A short name, for the foot of a table or a legend."""
    errors: str
    """The kind of standard error, as short."""
    nobs: int
    facts: Mapping[str, str]
    """The lines above the table."""
    rows: Estimates | None = None
    cells: Cells | None = None
    event: Estimates | None = None
    """The event study of a fit that has no cells; None if none of several stands out."""
    events: Mapping[str, Estimates] = field(default_factory=dict)
    """Every `i()` term that is an event study, by its text."""
    controls: str = ""
    effects: tuple[str, ...] = ()
    is_regression: bool = False
    remarks: Mapping[str, str] = field(default_factory=dict)
    """The lines below the table."""
    statistics: Mapping[str, float] = field(default_factory=dict)
    weights: str = ""
    """The column of sampling weights, if any. The door fills it in."""
    covariates: str = ""
    """Those of a design."""
    lost: str = ""
    """If treated cells, cohorts or units were lost: a sentence that says which."""
    pretest_df: float | None = None
    """With conventional errors: the df of the largest-|t| test; None if the Wald test is right."""
    unanchored: str = ""
    """If the event study's rows are not all measured against one period: why, as a clause."""
    event_unit: str = ""
    """What event time counts, in the plural: "months"."""
    panel: str | None = None
    offset: str | None = None
    """The options of those names, which predictions need again."""
    tables: Mapping[str, Callable[..., Any]] = field(default_factory=dict)
    """Built on demand. They must pickle: no lambdas."""


@dataclass(frozen=True)
class Backend:
    """An estimator: `run(request, design)`, the dataclass of its design, and its options."""

    run: Callable[[Request, Any], Fitted]
    design: type | None
    honours: frozenset[str]
    refusals: Mapping[str, str] = field(default_factory=dict)
    """Why it refuses an option or a kind of inference, where that is not obvious."""
    inferences: frozenset[str] = frozenset({"conventional", "adjusted", "jackknife"})

    def check(self, options: Options, user: str) -> None:
        """Refuse, by name, any option that would otherwise be ignored."""
        for name in options.given():
            if name not in self.honours | _FOR_ALL:
                reason = self.refusals.get(name, f"It takes {', '.join(sorted(self.honours))}.")
                raise DidmatchError(f"{name}= does not apply to {user}. {reason}")
        if options.inference not in (None, *self.inferences):
            offered = ", ".join(f'"{name}"' for name in sorted(self.inferences))
            reason = self.refusals.get(options.inference or "", f"It takes {offered}.")
            raise DidmatchError(
                f'inference="{options.inference}" does not apply to {user}. {reason}'
            )
        if self.design and options.inference in ("adjusted", "jackknife"):
            for name in {"bootstrap", "vcov"} & set(options.given()):
                raise DidmatchError(f'Give inference="{options.inference}" or {name}=, not both.')
