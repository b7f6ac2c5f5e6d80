// The per-ray and per-voxel kernels on the CPU: threads take lines, and vectors run along them.
#include <algorithm>

#include "simd.h"

typedef floats Real;

#define KERNEL(name, ...) EXPORT void name(__VA_ARGS__, int threads)
// Lines are cut into pieces, since a node may have more threads than a subset has views. The
// schedule is static, so a thread keeps the part of each array that it touched first.
constexpr int64 PIECE = 4096;
#define FOR_EACH(line, at, lines, length)                                                \
    _Pragma("omp parallel for collapse(2) schedule(static) num_threads(threads)") for (  \
        int64 line = 0; line < (lines);                                                  \
        ++line) for (int64 piece = 0; piece < (length);                                  \
                     piece += PIECE) for (int64 at = piece,                              \
                                          stop = std::min<int64>(piece + PIECE, length); \
                                          at < stop; at += LANES)

template <class Stored> FORMULA Real fetch(const Stored* array, int64 at, int64 size) {
    return load_within(array, at, size);
}
// The same, from an array that comes from memory. A kernel reads too many of them at once for the
// processor's own prefetching.
template <class Stored> FORMULA Real stream(const Stored* array, int64 at, int64 size) {
    constexpr int AHEAD = 256;
    __builtin_prefetch(array + at + AHEAD);
    return fetch(array, at, size);
}
template <class Stored> FORMULA void put(Stored* array, int64 at, int64 size, Real value) {
    store_within(array, at, size, value);
}

// The elements of `array` that `indices` names from `at` on, and zero past its `size`.
FORMULA Real pick(const float* array, const int* indices, int64 at, int64 size) {
    Real values = splat(0);
    if (at + LANES <= size)
        for (int lane = 0; lane < LANES; ++lane) values[lane] = array[indices[at + lane]];
    else
        for (int lane = 0; at + lane < size; ++lane) values[lane] = array[indices[at + lane]];
    return values;
}

// Zero in the lanes whose place is outside [0, size).
FORMULA Real keep_within(Real value, int64 at, int64 size) {
    if (__builtin_expect(at >= 0 && at + LANES <= size, 1)) return value;
    const ints inside = (lane_numbers() >= (float)-at) & (lane_numbers() < (float)(size - at));
    return inside ? value : splat(0);
}

#include "likelihoods.h"
#include "potentials.h"
#include "rays.h"
#include "voxels.h"
// After voxels.h, whose macros it uses.
#include "derivatives.h"
