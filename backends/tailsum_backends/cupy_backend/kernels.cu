// Random sums on a GPU. stream.py defines the random stream, and tables.py the tables; the
// constants in capitals come from there as compiler options.
//
// No thread talks to another, and nothing is atomic: every sum has one fixed order.

typedef unsigned int u32;
typedef unsigned long long u64;
typedef long long i64;

struct Words { u32 a, b, c, d; };
struct alignas(16) Cubic { double a, b, c, d; };

__device__ __forceinline__ Words philox(u64 seed, u32 tag, u64 row, u32 block) {
    Words w = {block, (u32)row, (u32)(row >> 32), tag};
    u32 k0 = (u32)seed, k1 = (u32)(seed >> 32);
#pragma unroll
    for (int round = 0; round < ROUNDS; ++round) {
        const u64 first = (u64)MULTIPLIER_0 * w.a, second = (u64)MULTIPLIER_1 * w.c;
        w = {(u32)(second >> 32) ^ w.b ^ k0, (u32)second, (u32)(first >> 32) ^ w.d ^ k1, (u32)first};
        k0 += KEY_STEP_0;
        k1 += KEY_STEP_1;
    }
    return w;
}

__device__ __forceinline__ i64 thread_number() {
    return (i64)blockIdx.x * blockDim.x + threadIdx.x;
}

__device__ __forceinline__ double fraction(u32 word) { return (word + 0.5) * 0x1p-32; }

// min(u, 1 - u) * 2^32, where u * 2^32 is word + part.
__device__ __forceinline__ double tail_words(u32 word, double part) {
    return word >> 31 ? ~word + (1.0 - part) : word + part;
}

// u below 1/2, and u - 1 above.
__device__ __forceinline__ double key_of(u32 high, u32 low) {
    return tail_words(high, fraction(low)) * (high >> 31 ? -0x1p-32 : 0x1p-32);
}

__device__ __forceinline__ double read_table(
    double tail, bool upper, int bits, const int* __restrict__ guide,
    const double* __restrict__ starts, const Cubic* __restrict__ cubics
) {
    const i64 exponent_at_zero = upper ? 990 - LOWER_OCTAVES : 1022;
    const i64 scaled = __double_as_longlong(tail) - (exponent_at_zero << 52);
    const double position = scaled * 0x1p-52;
    const int cell = (int)(scaled >> (52 - bits));
    int low = guide[cell];
    // Most cells hold one cubic, so a warp seldom searches.
    for (int high = starts[low + 1] <= position ? guide[cell + 1] : low; low < high;) {
        const int middle = (low + high + 1) >> 1;
        if (starts[middle] <= position) low = middle; else high = middle - 1;
    }
    const Cubic cubic = cubics[low];
    const double x = position - starts[low];
    return fma(fma(fma(cubic.d, x, cubic.c), x, cubic.b), x, cubic.a);
}

__device__ __forceinline__ double term(
    u32 word, u32 second, int bits, const int* __restrict__ guide,
    const double* __restrict__ starts, const Cubic* __restrict__ cubics
) {
    const double tail = tail_words(word, word >= REFINE_FROM ? fraction(second) : 0.5);
    return read_table(tail, word >> 31, bits, guide, starts, cubics);
}

extern "C" __global__ void draw_keys(
    u64 seed, u32 tag, u64 first, i64 size, i64 pairs, double* __restrict__ keys
) {
    const i64 i = thread_number(), pair = i / size, row = i - pair * size;
    if (pair >= pairs) return;
    const Words w = philox(seed, tag, first + row, (u32)pair);
    keys[2 * pair * size + row] = key_of(w.a, w.b);
    keys[(2 * pair + 1) * size + row] = key_of(w.c, w.d);
}

extern "C" __global__ void read_keys(
    i64 size, const double* __restrict__ keys, int bits, const int* __restrict__ guide,
    const double* __restrict__ starts, const Cubic* __restrict__ cubics, double* __restrict__ values
) {
    const i64 i = thread_number();
    if (i >= size) return;
    const bool upper = keys[i] < 0;
    const double tail = fmin(fmax(fabs(keys[i]), upper ? LEAST_ABOVE : LEAST_BELOW), MOST_TAIL);
    values[i] = read_table(tail * 0x1p32, upper, bits, guide, starts, cubics);
}

// A lower triangular matrix times the lines. cuBLAS orders its sums by the shape, and this does not.
// A thread gives MIXED lines of one column, and the matrix has a multiple of that many rows.
extern "C" __global__ void mix_lines(
    i64 size, i64 count, const double* __restrict__ lower, const double* __restrict__ lines,
    double* __restrict__ mixed
) {
    const i64 i = thread_number(), first = i / size * MIXED, column = i % size;
    if (first >= count) return;
    double sums[MIXED] = {};
    for (i64 j = 0; j < first + MIXED && j < count; ++j) {
        const double x = lines[j * size + column];
#pragma unroll
        for (int k = 0; k < MIXED; ++k) sums[k] = fma(lower[(first + k) * count + j], x, sums[k]);
    }
#pragma unroll
    for (int k = 0; k < MIXED; ++k)
        if (first + k < count) mixed[(first + k) * size + column] = sums[k];
}

extern "C" __global__ void draw_counts(
    u64 seed, u32 tag, u64 first, i64 size, const int* __restrict__ guide,
    const double* __restrict__ thresholds, const i64* __restrict__ values, i64* __restrict__ counts
) {
    const i64 i = thread_number();
    if (i >= size) return;
    const Words w = philox(seed, tag + COUNT, first + i, 0);
    const double key = key_of(w.a, w.b);
    const u32 cell = (w.a ^ 0x80000000u) >> (32 - COUNT_GUIDE_BITS);
    int low = guide[cell], high = guide[cell + 1];
    while (low < high) {
        const int middle = (low + high) >> 1;
        if (thresholds[middle] < key) low = middle + 1; else high = middle;
    }
    counts[i] = values[low];
}

// 2^lane_bits threads share a row, each taking every 2^lane_bits-th block of four terms.
template <typename Visit>
__device__ __forceinline__ void visit_terms(
    u64 seed, u32 tag, u64 first, i64 i, int lane_bits, const i64* __restrict__ counts, int bits,
    const int* __restrict__ guide, const double* __restrict__ starts,
    const Cubic* __restrict__ cubics, Visit visit
) {
    const i64 lanes = (i64)1 << lane_bits, count = counts[i >> lane_bits];
    const u64 row = first + (i >> lane_bits);
    for (i64 block = i & (lanes - 1); 4 * block < count; block += lanes) {
        const Words w = philox(seed, tag + TERMS, row, (u32)block);
        Words second = {0, 0, 0, 0};
        if (w.a >= REFINE_FROM || w.b >= REFINE_FROM || w.c >= REFINE_FROM || w.d >= REFINE_FROM)
            second = philox(seed, tag + REFINE, row, (u32)block);
        const i64 left = count - 4 * block;
        visit(term(w.a, second.a, bits, guide, starts, cubics));
        if (left > 1) visit(term(w.b, second.b, bits, guide, starts, cubics));
        if (left > 2) visit(term(w.c, second.c, bits, guide, starts, cubics));
        if (left > 3) visit(term(w.d, second.d, bits, guide, starts, cubics));
    }
}

extern "C" __global__ void draw_sums(
    u64 seed, u32 tag, u64 first, i64 size, int lane_bits, const i64* __restrict__ counts,
    int bits, const int* __restrict__ guide, const double* __restrict__ starts,
    const Cubic* __restrict__ cubics, double* __restrict__ sums
) {
    const i64 i = thread_number();
    if (i >= size) return;
    double sum = 0.0;
    visit_terms(seed, tag, first, i, lane_bits, counts, bits, guide, starts, cubics,
                [&](double x) { sum += x; });
    sums[i] = sum;
}

// The lines of `sums` are the sums, those of the parts in each of `all_bands`, and the largest terms.
// A launch takes BANDS of the bands, from `first_band` on, so that their sums stay in registers.
extern "C" __global__ void draw_bands(
    u64 seed, u32 tag, u64 first, i64 size, int lane_bits, const i64* __restrict__ counts,
    int bits, const int* __restrict__ guide, const double* __restrict__ starts,
    const Cubic* __restrict__ cubics, const double* __restrict__ bands, int first_band,
    int all_bands, int scaled, const double* scales, double* __restrict__ sums
) {
    const i64 i = thread_number();
    if (i >= size) return;
    bands += 2 * first_band;
    const double scale = scaled ? scales[i >> lane_bits] : 1.0;
    double sum = 0.0, largest = 0.0, parts[BANDS] = {};
    visit_terms(seed, tag, first, i, lane_bits, counts, bits, guide, starts, cubics, [&](double x) {
        sum += x;
        largest = fmax(largest, x);
#pragma unroll
        for (int j = 0; j < BANDS; ++j)
            parts[j] += fmin(fmax(scale * x - bands[2 * j], 0.0), bands[2 * j + 1]);
    });
    sums[i] = sum;
#pragma unroll
    for (int j = 0; j < BANDS; ++j)
        if (first_band + j < all_bands) sums[(first_band + j + 1) * size + i] = parts[j];
    sums[(all_bands + 1) * size + i] = largest;
}

// From `first_largest` on, a group gives its largest part and not their sum.
extern "C" __global__ void add_groups(
    i64 size, int group, i64 first_largest, const double* __restrict__ parts,
    double* __restrict__ sums
) {
    const i64 i = thread_number();
    if (i >= size) return;
    double sum = 0.0;
    for (int j = 0; j < group; ++j) {
        const double part = parts[i * group + j];
        sum = i < first_largest ? sum + part : fmax(sum, part);
    }
    sums[i] = sum;
}

// A thread runs down one column. A launch adds MIXED of the factors, from `first` on, so that their
// running sums stay in registers.
extern "C" __global__ void mix_factors(
    i64 size, i64 count, i64 factors, i64 first, const double* __restrict__ diagonal,
    const double* __restrict__ loadings, const double* __restrict__ gains,
    const double* __restrict__ lines, double* __restrict__ mixed
) {
    const i64 column = thread_number();
    if (column >= size) return;
    double sums[MIXED] = {};
    for (i64 j = 0; j < count; ++j) {
        const double x = lines[j * size + column];
        double found = first ? mixed[j * size + column] : diagonal[j] * x;
#pragma unroll
        for (int k = 0; k < MIXED; ++k)
            if (first + k < factors) {
                found = fma(loadings[j * factors + first + k], sums[k], found);
                sums[k] = fma(gains[j * factors + first + k], x, sums[k]);
            }
        mixed[j * size + column] = found;
    }
}

// A thread adds up one block's lines in one column, in the order of the lines.
extern "C" __global__ void sum_blocks(
    i64 size, i64 blocks, const i64* __restrict__ members, const i64* __restrict__ starts,
    const double* __restrict__ lines, double* __restrict__ sums
) {
    const i64 i = thread_number(), block = i / size, column = i % size;
    if (block >= blocks) return;
    double sum = 0.0;
    for (i64 j = starts[block]; j < starts[block + 1]; ++j) sum += lines[members[j] * size + column];
    sums[i] = sum;
}
