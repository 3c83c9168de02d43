"""``Ticks``, and what is done to them: grids, spectra, pre-averages and moments."""

from covgpu.ticks.container import Label, Ticks, is_batch, panel_of, position_of
from covgpu.ticks.symbols import check_symbols, positions
