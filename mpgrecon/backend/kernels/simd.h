// Vectors as wide as the instruction set that this file is compiled for.
#pragma once

#include <math.h>
#include <stdint.h>
#include <string.h>

#include "scalar.h"

#if defined(__AVX512F__)
#include <immintrin.h>
constexpr int LANES = 16;
#elif defined(__AVX2__)
#include <immintrin.h>
constexpr int LANES = 8;
#else
#if defined(NEON)  // set by setup.py: the compiler offers NEON to the portable build as well
#include <arm_neon.h>
#endif
constexpr int LANES = 4;
#endif

#if defined(__AVX2__) || defined(NEON)
constexpr bool HAS_PERMUTE = true;
#else
constexpr bool HAS_PERMUTE = false;
#endif

typedef float floats __attribute__((vector_size(4 * LANES)));
typedef int ints __attribute__((vector_size(4 * LANES)));
typedef float quad __attribute__((vector_size(16)));

#define EXPORT extern "C" __attribute__((visibility("default")))

FORMULA floats splat(float value) { return constant<floats>(value); }
FORMULA ints to_ints(floats a) { return __builtin_convertvector(a, ints); }
FORMULA floats to_floats(ints a) { return __builtin_convertvector(a, floats); }

// These two types promise the compiler no more than a float's alignment.
typedef floats loose_floats __attribute__((aligned(4)));
typedef ints loose_ints __attribute__((aligned(4)));

FORMULA floats load(const float* from) { return *(const loose_floats*)from; }
FORMULA ints load(const int* from) { return *(const loose_ints*)from; }
FORMULA void store(float* to, floats value) { *(loose_floats*)to = value; }
FORMULA void store(int* to, ints value) { *(loose_ints*)to = value; }

// Out of line, to keep the loops that seldom need them small.
__attribute__((noinline, cold)) inline floats load_part(const float* array, int64 at, int64 size) {
    floats lanes;
    for (int i = 0; i < LANES; ++i) lanes[i] = at + i >= 0 && at + i < size ? array[at + i] : 0.0f;
    return lanes;
}
__attribute__((noinline, cold)) inline void store_part(float* to, int64 count, floats value) {
    memcpy(to, &value, count * sizeof(float));
}

// array[at ...], with zeros for the lanes outside [0, size).
FORMULA floats load_within(const float* array, int64 at, int64 size) {
    return at >= 0 && at + LANES <= size ? load(array + at) : load_part(array, at, size);
}

FORMULA void store_within(float* array, int64 at, int64 size, floats value) {
    at + LANES <= size ? store(array + at, value) : store_part(array + at, size - at, value);
}

// The same for bfloats, which are rounded to the nearest.
typedef bfloat bfloats __attribute__((vector_size(2 * LANES), aligned(2)));
typedef unsigned words __attribute__((vector_size(4 * LANES)));

__attribute__((noinline, cold)) inline floats load_part(const bfloat* array, int64 at, int64 size) {
    words lanes;
    for (int i = 0; i < LANES; ++i) lanes[i] = at + i >= 0 && at + i < size ? array[at + i] : 0;
    return (floats)(lanes << 16);
}

__attribute__((noinline, cold)) inline void store_part(bfloat* to, int64 count, bfloats value) {
    memcpy(to, &value, count * sizeof(bfloat));
}

FORMULA floats load_within(const bfloat* array, int64 at, int64 size) {
    if (at < 0 || at + LANES > size) return load_part(array, at, size);
#if defined(__AVX512F__)  // GCC would widen each half of the vector apart
    return (floats)((words)_mm512_cvtepu16_epi32(_mm256_loadu_si256((__m256i*)(array + at))) << 16);
#elif defined(__AVX2__)
    return (floats)((words)_mm256_cvtepu16_epi32(_mm_loadu_si128((__m128i*)(array + at))) << 16);
#else
    return (floats)(__builtin_convertvector(*(const bfloats*)(array + at), words) << 16);
#endif
}

FORMULA void store_within(bfloat* array, int64 at, int64 size, floats value) {
    const bfloats lanes = __builtin_convertvector(((words)value + HALF_OF_LAST_BIT) >> 16, bfloats);
    if (at + LANES <= size) *(bfloats*)(array + at) = lanes;
    else store_part(array + at, size - at, lanes);
}

FORMULA floats lane_numbers() {
    static const float numbers[16] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
    return load(numbers);
}

FORMULA floats magnitude(floats a) { return (floats)((ints)a & 0x7fffffff); }

#if defined(__AVX512F__)

FORMULA floats lesser(floats a, floats b) { return _mm512_min_ps(a, b); }
FORMULA floats greater(floats a, floats b) { return _mm512_max_ps(a, b); }
FORMULA floats round_down(floats a) { return _mm512_roundscale_ps(a, 9); }
FORMULA floats fraction(floats a) { return _mm512_reduce_ps(a, 9); }
FORMULA float least_lane(floats a) { return _mm512_reduce_min_ps(a); }
FORMULA float greatest_lane(floats a) { return _mm512_reduce_max_ps(a); }
FORMULA bool any_lane(ints mask) { return _mm512_test_epi32_mask((__m512i)mask, (__m512i)mask); }

// One Newton step takes these 14-bit estimates to full precision, well ahead of the divider.
FORMULA floats reciprocal(floats a) {
    const floats estimate = _mm512_rcp14_ps(a);
    return estimate + estimate * (1.0f - a * estimate);
}
FORMULA floats inverse_root(floats a) {
    const floats estimate = _mm512_rsqrt14_ps(a);
    return estimate + 0.5f * estimate * (1.0f - a * estimate * estimate);
}

#else

#if defined(__AVX2__)
FORMULA floats lesser(floats a, floats b) { return _mm256_min_ps(a, b); }
FORMULA floats greater(floats a, floats b) { return _mm256_max_ps(a, b); }
FORMULA floats round_down(floats a) { return _mm256_floor_ps(a); }
FORMULA bool any_lane(ints mask) { return !_mm256_testz_si256((__m256i)mask, (__m256i)mask); }
FORMULA floats inverse_root(floats a) { return 1.0f / _mm256_sqrt_ps(a); }
#elif defined(NEON)
// Like the others, these two give b where a is NaN.
FORMULA floats lesser(floats a, floats b) { return vminnmq_f32(a, b); }
FORMULA floats greater(floats a, floats b) { return vmaxnmq_f32(a, b); }
FORMULA floats round_down(floats a) { return vrndmq_f32(a); }
FORMULA bool any_lane(ints mask) { return vmaxvq_u32((uint32x4_t)mask); }
FORMULA floats inverse_root(floats a) { return 1.0f / (floats)vsqrtq_f32(a); }
#else
FORMULA floats lesser(floats a, floats b) { return a < b ? a : b; }
FORMULA floats greater(floats a, floats b) { return a > b ? a : b; }
FORMULA floats round_down(floats a) {
    const floats truncated = to_floats(to_ints(a));
    return truncated > a ? truncated - 1.0f : truncated;
}
FORMULA bool any_lane(ints mask) { return mask[0] | mask[1] | mask[2] | mask[3]; }
FORMULA floats inverse_root(floats a) {
    return 1.0f / floats{sqrtf(a[0]), sqrtf(a[1]), sqrtf(a[2]), sqrtf(a[3])};
}
#endif

FORMULA floats fraction(floats a) { return a - round_down(a); }
FORMULA floats reciprocal(floats a) { return 1.0f / a; }
FORMULA float least_lane(floats a) {
#if defined(__AVX2__)
    a = lesser(a, _mm256_permute2f128_ps(a, a, 1));
    a = lesser(a, _mm256_permute_ps(a, 0x4e));
    return lesser(a, _mm256_permute_ps(a, 0xb1))[0];
#elif defined(NEON)
    return vminnmvq_f32(a);
#else
    return lesser(lesser(a[0], a[1]), lesser(a[2], a[3]));
#endif
}
FORMULA float greatest_lane(floats a) { return -least_lane(-a); }

#endif

FORMULA floats lesser(floats a, float b) { return lesser(a, splat(b)); }
FORMULA floats greater(floats a, float b) { return greater(a, splat(b)); }

// e^a = 2^n e^r with |r| <= ln(2) / 2, where seven Taylor terms reach float precision.
FORMULA floats exponential(floats a) {
    a = lesser(greater(a, -80.0f), 80.0f);
    const floats n = round_down(a * 1.44269504f + 0.5f);
    const floats r = (a - n * 0.693359375f) + n * 2.12194440e-4f;
    floats sum = r * (1.0f / 5040) + 1.0f / 720;
    sum = ((sum * r + 1.0f / 120) * r + 1.0f / 24) * r + 1.0f / 6;
    sum = ((sum * r + 0.5f) * r + 1.0f) * r + 1.0f;
    return (floats)((ints)sum + to_ints(n) * (1 << 23));
}

// ln(2^n m) = n ln 2 + 2 artanh((m - 1) / (m + 1)), with m within a factor sqrt(2) of 1.
FORMULA floats logarithm(floats a) {
    const ints n = ((ints)a - 0x3f3504f3) >> 23;
    const floats m = (floats)((ints)a - n * (1 << 23));
    const floats s = (m - 1.0f) * reciprocal(m + 1.0f), t = s * s;
    const floats sum = (((t * (2.0f / 9) + 2.0f / 7) * t + 2.0f / 5) * t + 2.0f / 3) * t + 2.0f;
    return to_floats(n) * 0.693147181f + s * sum;
}

#if defined(NEON)
// NEON's tables are of bytes, and a float has four.
FORMULA uint8x16_t bytes_at(ints index) {
    return (uint8x16_t)vmlaq_n_u32(vdupq_n_u32(0x03020100), (uint32x4_t)index, 0x04040404);
}
#endif

FORMULA floats permute(floats table, ints index) {
#if defined(__AVX512F__)
    return _mm512_permutexvar_ps((__m512i)index, table);
#elif defined(__AVX2__)
    return _mm256_permutevar8x32_ps(table, (__m256i)index);
#elif defined(NEON)
    return (floats)vqtbl1q_u8((uint8x16_t)table, bytes_at(index));
#else
    return floats{table[index[0] & 3], table[index[1] & 3], table[index[2] & 3],
                  table[index[3] & 3]};
#endif
}

FORMULA floats last_lane(floats a) { return permute(a, ints{} + (LANES - 1)); }

// window[index], for indices below Vectors * LANES. A register permute is several times
// cheaper than a gather. Vectors = 0 puts no bound on the indices.
template <int Vectors> FORMULA floats lookup(const float* window, ints index) {
    if constexpr (Vectors == 0 || !HAS_PERMUTE) {
        floats picked;
        for (int i = 0; i < LANES; ++i) picked[i] = window[index[i]];
        return picked;
    } else if constexpr (Vectors == 1) {
        return permute(load(window), index);
#if defined(NEON)
    } else if constexpr (Vectors == 2) {
        return (floats)vqtbl2q_u8(vld1q_u8_x2((const uint8_t*)window), bytes_at(index));
    } else if constexpr (Vectors == 4) {
        return (floats)vqtbl4q_u8(vld1q_u8_x4((const uint8_t*)window), bytes_at(index));
#endif
#if defined(__AVX512F__)
    } else if constexpr (Vectors == 2) {
        return _mm512_permutex2var_ps(load(window), (__m512i)index, load(window + LANES));
#endif
    } else {
        constexpr int half = Vectors / 2;
        const floats low = lookup<half>(window, index);
        const floats high = lookup<half>(window + half * LANES, index);
        // The bit that picks the half moves to the sign, which is what a blend reads.
        return index << (31 - __builtin_ctz(half * LANES)) < 0 ? high : low;
    }
}

// The lanes of `current` moved up by Count, with the last ones of `previous` moved in.
template <int Count> FORMULA floats shift_in(floats previous, floats current) {
#if defined(__AVX512F__)
    return (floats)_mm512_alignr_epi32((__m512i)current, (__m512i)previous, LANES - Count);
#elif defined(__AVX2__)
    const floats middle = _mm256_permute2f128_ps(previous, current, 0x21);
    if constexpr (Count == 4) return middle;
    return (floats)_mm256_alignr_epi8((__m256i)current, (__m256i)middle, 16 - 4 * Count);
#elif defined(NEON)
    return vextq_f32(previous, current, LANES - Count);
#else
    if constexpr (Count == 2) return floats{previous[2], previous[3], current[0], current[1]};
    return floats{previous[3], current[0], current[1], current[2]};
#endif
}

template <int Count = 1> FORMULA floats running_sum(floats a) {
    if constexpr (Count < LANES) return running_sum<2 * Count>(a + shift_in<Count>(splat(0), a));
    return a;
}

// Transposes each run of four lanes: rows[k][4 g + i] and rows[i][4 g + k] change places.
FORMULA void transpose_quads(floats rows[4]) {
#if defined(__AVX512F__)
#define INTRINSIC(name) _mm512_##name
#elif defined(__AVX2__)
#define INTRINSIC(name) _mm256_##name
#endif
#ifdef INTRINSIC
    const floats a = INTRINSIC(unpacklo_ps)(rows[0], rows[1]);
    const floats b = INTRINSIC(unpacklo_ps)(rows[2], rows[3]);
    const floats c = INTRINSIC(unpackhi_ps)(rows[0], rows[1]);
    const floats d = INTRINSIC(unpackhi_ps)(rows[2], rows[3]);
    rows[0] = INTRINSIC(shuffle_ps)(a, b, 0x44);
    rows[1] = INTRINSIC(shuffle_ps)(a, b, 0xee);
    rows[2] = INTRINSIC(shuffle_ps)(c, d, 0x44);
    rows[3] = INTRINSIC(shuffle_ps)(c, d, 0xee);
#undef INTRINSIC
#elif defined(NEON)
    const floats a = vzip1q_f32(rows[0], rows[2]), b = vzip1q_f32(rows[1], rows[3]);
    const floats c = vzip2q_f32(rows[0], rows[2]), d = vzip2q_f32(rows[1], rows[3]);
    rows[0] = vzip1q_f32(a, b), rows[1] = vzip2q_f32(a, b);
    rows[2] = vzip1q_f32(c, d), rows[3] = vzip2q_f32(c, d);
#else
    const floats a = rows[0], b = rows[1], c = rows[2], d = rows[3];
    for (int i = 0; i < 4; ++i) rows[i] = floats{a[i], b[i], c[i], d[i]};
#endif
}

// Cache-line-aligned floats that free themselves: zeros, unless UNTOUCHED.
//
// They are aligned by hand. glibc may not reuse a freed block for an aligned request of the same
// size (its bug 14581), so that a process would grow by a buffer with each call.
class Buffer {
  public:
    enum Content { ZEROS, UNTOUCHED };
    explicit Buffer(int64 size, Content content = ZEROS)
        : block(new float[(size / LINE + 2) * LINE]),
          start(block + -((uintptr_t)block / sizeof(float)) % LINE) {
        if (content == ZEROS) memset(block, 0, (size / LINE + 2) * LINE * sizeof(float));
    }
    Buffer(const Buffer&) = delete;
    ~Buffer() { delete[] block; }
    float* data() const { return start; }

  private:
    static constexpr int LINE = 16;  // floats
    float *block, *start;
};

FORMULA int whole_vectors(int count) { return (count + LANES - 1) / LANES * LANES; }
