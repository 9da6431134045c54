"""Ready-made problems. Each regression model also has a `from_formula` method."""

from hoij.models._cox import cox
from hoij.models._glm import glm
from hoij.models._gmm import gmm, hansen_j
from hoij.models._iv import iv
from hoij.models._mixed.model import mixed
from hoij.models._multinomial import multinomial
from hoij.models._negative_binomial import negative_binomial
from hoij.models._ordinal import ordinal
from hoij.models._robust import robust
from hoij.models._u_statistics import u_process, u_statistic

__all__ = [
    "cox",
    "glm",
    "gmm",
    "hansen_j",
    "iv",
    "mixed",
    "multinomial",
    "negative_binomial",
    "ordinal",
    "robust",
    "u_process",
    "u_statistic",
]
