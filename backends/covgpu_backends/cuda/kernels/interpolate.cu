// Linear interpolation in each series' own row of a table: a thread a slot.

KERNEL interpolate(IN(double) x, IN(i64) starts, IN(i64) counts, IN(double) table, IN(i64) rows,
                   IN(double) scale, i64 series, i64 knots, i64 size, double* out) {
    const i64 slot = thread_number();
    if (slot >= size) return;
    const i64 own = series_of(starts, series, slot), position = slot - starts[own];
    const double scaled = x[slot] * scale[own];
    const double place = scaled > 0 ? least(scaled, (double)(knots - 1)) : 0;
    const i64 whole = least((i64)place, knots - 2);
    const double* knot = table + rows[own] * knots + whole;
    const bool used = position >= 0 && position < counts[own];
    out[slot] = used ? knot[0] + (knot[1] - knot[0]) * (place - whole) : 0;
}
