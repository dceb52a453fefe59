"""Which kind of error a regression is asked for."""

from dataclasses import dataclass

from didmatch._backend import Request
from didmatch._errors import DidmatchError
from didmatch._formula.arguments import bind, whole_number
from didmatch._formula.nodes import Call, Name, Prefix, split
from didmatch._formula.parser import parse
from didmatch._formula.spec import Effect, read_effects

_KINDS = {
    **dict.fromkeys(["iid", "normal", "standard"], "iid"),
    **dict.fromkeys(["hetero", "hc1", "white", "robust"], "hetero"),
    **dict.fromkeys(["nw", "newey_west"], "NW"),
    **dict.fromkeys(["dk", "driscoll_kraay"], "DK"),
    "hc2": "HC2",
    "hc3": "HC3",
    "cluster": "cluster",
    "twoway": "twoway",
}
_CHOICES = (
    '"iid", "hetero", "HC2", "HC3", "NW(2) ~ unit + time" or "DK(2) ~ time"; or pass cluster='
)


@dataclass(frozen=True)
class Vcov:
    """`kind` is "iid", "hetero", "HC2", "HC3", "cluster", "NW" or "DK"."""

    kind: str
    keys: tuple[Effect, ...] = ()
    lags: int | None = None

    @property
    def is_serial(self) -> bool:
        return self.kind in ("NW", "DK")


def read_vcov(request: Request) -> Vcov:
    """By default errors are clustered by the first fixed effect; with none they are iid."""
    options, effects = request.options, request.formula.effects
    if options.cluster is not None:
        if options.vcov not in (None, "cluster"):
            raise DidmatchError(f"Give cluster= or vcov={options.vcov!r}, not both.")
        clusters = request.scope.option("cluster", options.cluster)
        if len(clusters) > 4:
            raise DidmatchError("Errors can be clustered up to four ways.")
        return Vcov("cluster", clusters)
    if options.vcov is None:
        plain = "hetero" if options.inference in ("jackknife", "wild") else "iid"
        return Vcov("cluster", effects[:1]) if effects else Vcov(plain)

    head, *tail = split(parse(options.vcov), "~")
    if isinstance(head, Prefix) and head.operator == "~":
        return Vcov("cluster", read_effects(head.operand))
    name = head.function if isinstance(head, Call) else head.label
    kind, keys = _KINDS.get(name.lower()), read_effects(tail[0]) if tail else ()
    if kind is None or len(tail) > 1:
        raise head.error(f"vcov={name!r} is not supported for a regression. Use {_CHOICES}.")
    if kind in ("NW", "DK"):
        return _serial(request, kind, head if isinstance(head, Call) else None, keys)
    if not isinstance(head, Name) or (keys and kind != "cluster"):
        raise head.error(f"vcov={name!r} takes no arguments and no columns.")
    if kind not in ("cluster", "twoway"):
        return Vcov(kind)
    ways = 1 if kind == "cluster" else 2
    if not keys and len(effects) < ways:
        raise head.error("There are too few fixed effects to cluster by. Pass cluster=.")
    return Vcov("cluster", keys or effects[:ways])


def _serial(request: Request, kind: str, call: Call | None, keys: tuple[Effect, ...]) -> Vcov:
    arguments = bind(call, ["lag"], required=0) if call else {}
    lags = whole_number(arguments["lag"], 0, 10_000) if arguments else None
    keys = keys or tuple(Effect(name, (name,)) for name in request.scope.panel or ())
    if not 1 <= len(keys) <= 2 or any(len(key.keys) > 1 or key.slopes for key in keys):
        example = "NW(2) ~ unit + time" if kind == "NW" else "DK(2) ~ time"
        raise DidmatchError(f'These errors need the period, as in vcov="{example}".')
    return Vcov(kind, keys if kind == "NW" else keys[-1:], lags)
