// Philox4x32-10 and Box-Muller, exactly as in portable/philox.py: a thread for each four draws.

KERNEL draw(IN(i64) key, IN(i64) paths, IN(i64) starts, IN(i64) counts, IN(i64) work, i64 width,
            i64 normal, double* out) {
    const Chunk chunk(work, blockIdx.x, starts, counts);
    for (int k = 4 * threadIdx.x; k < chunk.size; k += 4 * THREADS) {
        unsigned word[4] = {(unsigned)((chunk.position + k) / 4), (unsigned)(chunk.series % width),
                            (unsigned)paths[chunk.series / width], (unsigned)key[2]};
        unsigned key0 = (unsigned)key[0], key1 = (unsigned)key[1];
#pragma unroll
        for (int round = 0; round < 10; ++round) {
            const unsigned long long low = 0xD2511F53ull * word[0], high = 0xCD9E8D57ull * word[2];
            word[0] = (unsigned)(high >> 32) ^ word[1] ^ key0;
            word[1] = (unsigned)high;
            word[2] = (unsigned)(low >> 32) ^ word[3] ^ key1;
            word[3] = (unsigned)low;
            key0 += 0x9E3779B9u;
            key1 += 0xBB67AE85u;
        }
#pragma unroll
        for (int j = 0; j < 4; j += 2) {
            double first = (word[j] + 0.5) / 4294967296.0, second = (word[j + 1] + 0.5) / 4294967296.0;
            if (normal) {
                const double radius = sqrt(-2 * log(first)), turns = 2 * second;
                first = radius * cospi(turns);
                second = radius * sinpi(turns);
            }
            if (k + j < chunk.size) out[chunk.first + k + j] = first;
            if (k + j + 1 < chunk.size) out[chunk.first + k + j + 1] = second;
        }
    }
}
