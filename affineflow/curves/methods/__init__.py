"""The methods of the review by Yang and Yang (2018), doi:10.16081/j.issn.1006-6047.2018.02.005, by name."""

from collections.abc import Callable
from functools import partial

from affineflow.curves.methods import bins, dynamic, fuzzy, learning, model_tree, parametric, statistical, svm
from affineflow.curves.rows import DENSITY, SHEAR, TURBULENCE
from affineflow.curves.training import CurveModel, Training
from affineflow.errors import InputError, suggestion

CurveMethod = Callable[[Training], CurveModel]

_METHODS: dict[str, CurveMethod] = {
    "bins": bins.plain,
    "bins-density": partial(bins.corrected, conditions=(DENSITY,)),
    "bins-shear": partial(bins.corrected, conditions=(SHEAR,)),
    "bins-turbulence": partial(bins.corrected, conditions=(TURBULENCE,)),
    "bins-corrected": partial(bins.corrected, conditions=(DENSITY, TURBULENCE, SHEAR)),
    "linear": parametric.linear,
    "linear-tls": parametric.linear_total,
    "quadratic": parametric.quadratic,
    "quadratic-3": parametric.three_quadratics,
    "cubic": parametric.cubic,
    "cubic-approximate": parametric.approximate_cubic,
    "exponential": parametric.exponential,
    "polynomial": parametric.polynomial,
    "maximum-principle": statistical.maximum_principle,
    "langevin": dynamic.langevin,
    "probabilistic": statistical.probabilistic,
    "ideal": bins.ideal,
    "logistic-4": partial(parametric.logistic_4, evolve=False),
    "logistic-4-de": partial(parametric.logistic_4, evolve=True),
    "logistic-5": partial(parametric.logistic_5, evolve=False),
    "logistic-5-de": partial(parametric.logistic_5, evolve=True),
    "copula": statistical.copula,
    "spline": bins.spline,
    "neural-network": learning.neural_network,
    "grnn": learning.generalised_regression,
    "fuzzy-centres": fuzzy.cluster_centres,
    "fuzzy-c-means": fuzzy.c_means,
    "subtractive": fuzzy.subtractive,
    "nearest-neighbours": learning.nearest_neighbours,
    "random-forest": learning.random_forest,
    "model-tree": model_tree.model_tree,
    "boosting": learning.boosting,
    "bagging": learning.bagging,
    "markov": dynamic.markov_chain,
    "svm": svm.plain,
    "piecewise-svm": svm.piecewise,
}

CURVE_METHODS = tuple(_METHODS)
"""The names of the methods that `fit_curve` and `compare_curves` take."""


def method_named(name: str) -> CurveMethod:
    if name not in CURVE_METHODS:
        hint = suggestion(name, CURVE_METHODS) or f" The methods are {', '.join(CURVE_METHODS)}."
        raise InputError(f"There is no curve method {name!r}.{hint}")
    return _METHODS[name]
