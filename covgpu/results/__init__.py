"""``Estimate``, and all that knows what one holds."""

from covgpu.results.estimate import Estimate, host_corr, host_cov, make_estimate
from covgpu.results.factored import Factored, Factors, as_matrix
from covgpu.results.matrix import Dense, Matrix
from covgpu.results.record import host_variances, matrix_of, unit_of
