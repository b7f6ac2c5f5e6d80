// The steps of solvers/ramp.py between its transforms. `waves` (height, width, depth) holds a
// volume (ny, nx, nz) with zeros after it along each axis.
#include "simd.h"

// Moves the gradient into `waves`, and clears it for its next use.
EXPORT void ramp_take(int ny, int nx, int nz, int height, int width, int depth, float* gradient,
                      float* waves, int threads) {
#pragma omp parallel for schedule(static) num_threads(threads)
    for (int64 y = 0; y < height; ++y) {
        float *to = waves + y * width * depth, *from = gradient + y * nx * nz;
        memset(to, 0, sizeof(float) * width * depth);
        if (y >= ny) continue;
        if (depth == nz) memcpy(to, from, sizeof(float) * nx * nz);
        else
            for (int x = 0; x < nx; ++x) memcpy(to + x * depth, from + x * nz, sizeof(float) * nz);
        memset(from, 0, sizeof(float) * nx * nz);
    }
}

// waves /= plane + L (first + second L), where L = laplacian (height, width) + along_z (depth).
EXPORT void ramp_divide(int64 cells, int depth, float first, float second, const float* plane,
                        const float* laplacian, const float* along_z, float* waves, int threads) {
#pragma omp parallel for schedule(static) num_threads(threads)
    for (int64 cell = 0; cell < cells; ++cell) {
        const float data = plane[cell], across = laplacian[cell];
        float* __restrict own = waves + cell * depth;
        for (int z = 0; z < depth; ++z) {
            const float total = across + along_z[z];
            own[z] /= data + total * (first + second * total);
        }
    }
}

// x -= length scale waves.
EXPORT void ramp_descend(int ny, int nx, int nz, int width, int depth, float length,
                         const float* scale, const float* waves, float* x, int threads) {
    const int runs = depth == nz ? 1 : nx, run = depth == nz ? nx * nz : nz;
#pragma omp parallel for schedule(static) num_threads(threads)
    for (int64 y = 0; y < ny; ++y)
        for (int64 k = 0; k < runs; ++k) {
            const float *from = waves + (y * width + k) * depth, *by = scale + (y * nx + k) * nz;
            float* __restrict to = x + (y * nx + k) * nz;
            for (int at = 0; at < run; ++at) to[at] -= length * by[at] * from[at];
        }
}
