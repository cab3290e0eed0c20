"""The sections [within] and [probability], as arguments of the studies."""

from typing import Any

from affineflow.errors import InputError, suggestion
from affineflow.grid import Budget, Ellipsoid, correlation_by_distance
from affineflow.grid.adapter import Inputs
from affineflow.grid.probability.sampling import Sampling
from affineflow.studies.common import statuses_for_warnings
from affineflow.studies.files.context import Context
from affineflow.studies.files.schema import Correlated, Probability, Within
from affineflow.studies.uncertainty import sampling_for, set_for


def _correlation(key: str, section: Correlated, symbols: list[str] | None, inputs: Inputs, context: Context) -> Any:
    if section.correlation_length_km is None:
        for name in section.given("km_per_unit"):
            context.mistakes.add(f"{key}.{name}", "It has no effect without a correlation_length_km.")
        return None
    with context.mistakes.under(f"{key}.correlation_length_km"):
        length = {"length_km": section.correlation_length_km, "km_per_unit": section.km_per_unit}
        return correlation_by_distance(context.net, inputs, **length, symbols=symbols)  # type: ignore[arg-type]
    return None


def within_arguments(section: Within, inputs: Inputs, symbols: list[str] | None, context: Context) -> dict[str, Any]:
    """The set is on these `symbols` unless the section names its own. None is all."""
    if len(section.given("budget", "radius")) != 1:
        context.mistakes.add("within", "Give one of budget and radius, such as radius = 3.")
        return {}
    correlation = _correlation("within", section, section.symbols or symbols, inputs, context)
    with context.mistakes.under("within"):
        if section.radius is not None:
            return {"within": set_for(Ellipsoid(section.radius, correlation, section.symbols), context.net, inputs)}
        if correlation is not None:
            raise InputError("A budget takes no correlation. Give a radius, or leave correlation_length_km out.")
        return {"within": set_for(Budget(section.budget or 0.0, section.symbols), context.net, inputs)}
    return {}


def _distribution(settings: dict[str, Any]) -> Any:
    """Return one of SciPy's distributions. A file can name nothing else of that library."""
    from scipy import stats

    known = {name: x for name, x in vars(stats).items() if isinstance(x, stats.rv_continuous | stats.rv_discrete)}
    parameters = dict(settings)
    if not isinstance(name := parameters.pop("name", None), str) or name not in known:
        hint = " Its name for that is 'norm'." if name in ("normal", "gaussian") else suggestion(name, known)
        raise InputError(f'Name a distribution of scipy.stats, as in {{ name = "norm", scale = 0.4 }}.{hint}')
    takes = [*(known[name].shapes or "").replace(",", " ").split(), "loc"]
    takes += ["scale"] * isinstance(known[name], stats.rv_continuous)
    if not all(type(value) in (int, float) for value in parameters.values()):
        raise InputError(f"The parameters of {name} must be numbers, without quotes.")
    try:
        return known[name](**parameters)
    except TypeError:
        raise InputError(f"{name} takes the parameters {', '.join(takes)}, and got {list(parameters)}.") from None


def _by_name(written: dict[str, dict[str, Any]]) -> dict[str, dict[str, Any]]:
    """TOML reads the key north.forecast as a table within a table."""
    found: dict[str, dict[str, Any]] = {}
    for name, settings in written.items():
        is_nested = bool(settings) and all(isinstance(value, dict) for value in settings.values())
        found |= {f"{name}.{cause}": own for cause, own in settings.items()} if is_nested else {name: settings}
    return found


def probability_arguments(section: Probability, inputs: Inputs, context: Context) -> dict[str, Any]:
    distributions = {}
    for name, settings in _by_name(section.distributions).items():
        with context.mistakes.under(f"probability.distributions.{name}"):
            distributions[name] = _distribution(settings)
    if section.correlated and section.correlation_length_km is None:
        context.mistakes.add("probability.correlated", "It has no effect without a correlation_length_km.")
    correlation = _correlation("probability", section, section.correlated, inputs, context)
    arguments = {"samples": section.samples, "seed": section.seed}
    arguments |= {"distributions": distributions, "correlation": correlation}  # type: ignore[dict-item]
    # The study itself gives the warnings.
    with context.mistakes.under("probability"), statuses_for_warnings():
        sampling_for(Sampling.of(**arguments), context.net, inputs)
    return arguments
