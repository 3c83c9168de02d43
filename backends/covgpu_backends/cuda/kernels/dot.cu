// Each series' sum of x[m] * y[m + lag]: a block a chunk, and one atomic addition a block.
//
// Such sums nearly cancel when noise is taken out of a variance, so they need double precision.
// Floats get it from a second float, which collects the exact errors of each product and sum.

KERNEL dot(IN(real) x, IN(real) y, IN(i64) starts, IN(i64) counts, IN(i64) work, i64 lag,
           double* out) {
    __shared__ double scratch[THREADS];
    const Chunk chunk(work, blockIdx.x, starts, counts);
    real sum = 0, lost = 0;
#pragma unroll 2
    for (int k = threadIdx.x; k < chunk.size; k += THREADS) {
        const real a = x[chunk.first + k], b = y[chunk.first + k + lag];
        if constexpr (sizeof(real) == 4) {
            const real product = __fmul_rn(a, b), next = sum + product, added = next - sum;
            lost += fmaf(a, b, -product) + ((sum - (next - added)) + (product - added));
            sum = next;
        } else {
            sum += a * b;
        }
    }
    const double total = reduce((double)sum + lost, scratch, [](double a, double b) { return a + b; });
    if (threadIdx.x == 0) atomicAdd(out + chunk.series, total);
}
