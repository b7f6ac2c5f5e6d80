// The per-ray and per-voxel kernels on a GPU: one thread an element, neighbours along a line.
// Both loops stride over the launch grid, so any size fits CUDA's limits.
#include "scalar.h"

typedef float Real;

#define KERNEL(name, ...) extern "C" __global__ void __launch_bounds__(256, 2) name(__VA_ARGS__)
#define FOR_EACH(line, at, lines, length)                                            \
    for (int64 line = blockIdx.y; line < (lines); line += gridDim.y)                 \
        for (int64 at = blockIdx.x * (int64)blockDim.x + threadIdx.x; at < (length); \
             at += gridDim.x * (int64)blockDim.x)

FORMULA Real fetch(const float* array, int64 at, int64 size) {
    return at >= 0 && at < size ? array[at] : 0.0f;
}
FORMULA Real fetch(const bfloat* array, int64 at, int64 size) {
    return at >= 0 && at < size ? __uint_as_float((unsigned)array[at] << 16) : 0.0f;
}
template <class Stored> FORMULA Real stream(const Stored* array, int64 at, int64 size) {
    return fetch(array, at, size);
}
FORMULA void put(bfloat* array, int64 at, int64, Real value) {
    array[at] = (__float_as_uint(value) + HALF_OF_LAST_BIT) >> 16;
}
FORMULA void put(float* array, int64 at, int64, Real value) { array[at] = value; }
FORMULA Real pick(const float* array, const int* indices, int64 at, int64) {
    return array[indices[at]];
}
FORMULA Real keep_within(Real value, int64 at, int64 size) {
    return at >= 0 && at < size ? value : 0.0f;
}

#include "likelihoods.h"
#include "potentials.h"
#include "rays.h"
#include "voxels.h"
// After voxels.h, whose macros it uses.
#include "derivatives.h"
