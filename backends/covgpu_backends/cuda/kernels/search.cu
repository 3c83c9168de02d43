// Segmented search: a thread for each series and query. Neighbouring threads have neighbouring
// queries, so they read the same cache lines for all but the last few halvings.

KERNEL search(IN(double) times, IN(i64) starts, IN(i64) counts, IN(double) queries,
              i64 series, i64 width, i64 length, i64* out) {
    const i64 item = thread_number();
    if (item >= series * length) return;
    const i64 own = item / length;
    const i64 query = ordinal(queries[own / width * length + item % length]);
    out[item] = past(times + starts[own], (i64)0, counts[own], query);
}
