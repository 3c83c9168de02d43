"""``Estimate``, and all that knows what one holds. Other folders use the names here."""

from covgpu.results.estimate import Estimate, host_corr, host_cov, make_estimate
from covgpu.results.factored import Factored, Factors, as_matrix
from covgpu.results.matrix import Dense, Matrix
from covgpu.results.record import (
    endpoints_of,
    host_variances,
    made_of,
    matrix_of,
    nights_of,
    unit_of,
)
from covgpu.results.tables import Table
