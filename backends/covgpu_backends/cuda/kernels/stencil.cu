// Weighted sums of shifted values, clamped to each series: a thread a slot.

// The wider of the input and the output.
#define SUM(Out) decltype(real() + Out())

template <class Out>
HELPER void stencil(const real* x, const i64* starts, const i64* counts, const i64* shifts,
                    const SUM(Out)* weights, const i64* live, i64 series, i64 terms, i64 size,
                    Out* out) {
    const i64 slot = thread_number();
    if (slot >= size) return;
    const i64 own = series_of(starts, series, slot), first = starts[own], position = slot - first;
    SUM(Out) total = 0;
    if (position >= live[own] && position < live[series + own]) {
        const i64 last = counts[own] - 1;
        for (i64 term = own; term < terms * series; term += series)
            total += weights[term] * x[first + most<i64>(least(position + shifts[term], last), 0)];
    }
    out[slot] = (Out)total;
}

#define STENCIL(Out)                                                                         \
    KERNEL stencil_##Out(IN(real) x, IN(i64) starts, IN(i64) counts, IN(i64) shifts,         \
                         IN(SUM(Out)) weights, IN(i64) live, i64 series, i64 terms, i64 size, \
                         Out* out) {                                                         \
        stencil(x, starts, counts, shifts, weights, live, series, terms, size, out);         \
    }

STENCIL(float)
STENCIL(double)
