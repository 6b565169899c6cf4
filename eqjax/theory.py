"""Critical values, power and efficiencies from the source papers. None of them needs data.

`n` lists the subjects in each group, and `p` and `q` count the readings of each subject.
"""

from eqjax.classical.critical_values import (
    han_critical_value,
    kallenberg_critical_values,
    srivastava_critical_value,
    srivastava_max_f_limits,
    union_intersection_critical_values,
    yokoyama_critical_value,
    yokoyama_pvalue,
)
from eqjax.classical.power import (
    bahadur_slopes,
    han_power,
    local_slopes,
    pitman_efficiency,
    union_intersection_power,
)

__all__ = [
    "bahadur_slopes",
    "han_critical_value",
    "han_power",
    "kallenberg_critical_values",
    "local_slopes",
    "pitman_efficiency",
    "srivastava_critical_value",
    "srivastava_max_f_limits",
    "union_intersection_critical_values",
    "union_intersection_power",
    "yokoyama_critical_value",
    "yokoyama_pvalue",
]
