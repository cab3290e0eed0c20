"""Affine forms: numbers whose errors have names. Knows nothing of wind or grids."""

from affineflow.arithmetic.clipped import ClippedForm
from affineflow.arithmetic.form import AffineForm
from affineflow.arithmetic.symbols import fresh_symbol, label_of

__all__ = ["AffineForm", "ClippedForm", "fresh_symbol", "label_of"]
