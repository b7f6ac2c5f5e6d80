// The Fourier projector's steps between its FFTs; projector/fourier.py has the formulas.
//
// Two slices make one complex image, and `Pairs` of those share each point's weights. Every kernel
// is its own transpose with `adjoint`.
#include <algorithm>

#include "simd.h"
#include "window.h"

namespace {

constexpr int RUN = 128;  // columns that are transposed within the cache
constexpr int BAND = 16;  // rows of the spectrum that a task takes, at least

template <int Pairs> struct Cell {
    typedef float type __attribute__((vector_size(8 * Pairs), aligned(4)));
};
typedef Cell<TABLE_WIDTH / 2>::type Window;  // a row of the table

struct Lines {
    int views, length, highest, height, width;
    const float *steps, *factors, *table;
    float *spectrum, *lines;
};

// The first cell that a point at `place` touches, and the weights from there on.
FORMULA int window(const float* table, double place, Window& weights) {
    const double below = floor(place);
    const float position = (float)(place - below) * STEPS;
    const int row = std::min((int)position, STEPS - 1);
    const Window* rows = (const Window*)table + row;
    weights = rows[0] + (position - row) * (rows[1] - rows[0]);
    return (int)below - (TAPS / 2 - 1);
}

// cell *= real + i imaginary, in each pair.
template <int Pairs>
FORMULA void rotate(typename Cell<Pairs>::type& cell, float real, float imaginary) {
    typename Cell<Pairs>::type turned;
    for (int k = 0; k < 2 * Pairs; k += 2) turned[k] = -cell[k + 1], turned[k + 1] = cell[k];
    cell = real * cell + imaginary * turned;
}

// One view's points whose first row of cells lies in [low, high), a `period` of rows on.
template <int Pairs, bool Adjoint> FORMULA void of_view(const Lines& l, int view, int low, int high, int period) {
    typedef typename Cell<Pairs>::type T;
    low += period, high += period;
    const double up = l.steps[2 * view], across = l.steps[2 * view + 1];
    const double slope = fabs(up) > 1e-9 ? up : 1e-9;
    const double a = (low + TAPS / 2 - 1) / slope, b = (high + TAPS / 2 - 1) / slope;
    const int first = (int)std::clamp(std::min(a, b) - 1, -1.0 * l.highest, l.highest + 1.0);
    const int last = (int)std::clamp(std::max(a, b) + 1, -l.highest - 1.0, 1.0 * l.highest);
    for (int m = first; m <= last; ++m) {
        Window along_y, along_x;
        const int row = window(l.table, m * slope, along_y);
        if (row < low || row >= high) continue;
        int left = window(l.table, m * across, along_x);
        if (abs(left) >= l.width) left %= l.width;
        const int top = row - period;
        int columns[TAPS];
        for (int k = 0; k < TAPS; ++k) columns[k] = wrapped(left + k, l.width);
        const float* factor = l.factors + 2 * ((int64)view * (l.highest + 1) + abs(m));
        const float imaginary = (m < 0) != Adjoint ? -factor[1] : factor[1];
        T* point = (T*)l.lines + (int64)view * l.length + (m < 0 ? m + l.length : m);
        T value = Adjoint ? *point : T{};
        if (Adjoint) rotate<Pairs>(value, factor[0], imaginary);
        for (int j = 0; j < TAPS; ++j) {
            T* cells = (T*)l.spectrum + (int64)wrapped(top + j, l.height) * l.width;
            T part = Adjoint ? along_y[j] * value : T{};
            for (int k = 0; k < TAPS; ++k) {
                if (Adjoint) cells[columns[k]] += along_x[k] * part;
                else part += along_x[k] * cells[columns[k]];
            }
            if (!Adjoint) value += along_y[j] * part;
        }
        if (Adjoint) continue;
        rotate<Pairs>(value, factor[0], imaginary);
        *point = value;
    }
}

// A band of the spectrum stays in the cache for all views. Bands that are taken at the same time
// are a band apart, so no two threads add into one cell, and any number gives the same bits.
template <int Pairs, bool Adjoint> void by_bands(const Lines& l, int threads) {
    const int bands = std::max(l.height / BAND / 2 * 2, 1);
    for (int parity = 0; parity < 2; ++parity) {
#pragma omp parallel for schedule(dynamic) num_threads(threads)
        for (int band = parity; band < bands; band += 2) {
            const int low = band * l.height / bands, high = (band + 1) * l.height / bands;
            for (int view = 0; view < l.views; ++view) {
                const int periods = (int)((fabs(l.steps[2 * view]) * l.highest + TAPS) / l.height);
                for (int shift = -periods - 1; shift <= periods; ++shift)
                    of_view<Pairs, Adjoint>(l, view, low, high, shift * l.height);
            }
        }
    }
}

template <int Pairs> void either_way(const Lines& l, int adjoint, int threads) {
    adjoint ? by_bands<Pairs, true>(l, threads) : by_bands<Pairs, false>(l, threads);
}

}  // namespace

// lines (views, length, pairs) at each frequency |m| <= highest, from spectrum (height, width,
// pairs) at m times a view's two `steps`, times `factors` (views, highest + 1). All are complex.
EXPORT void fourier_lines(int views, int length, int highest, int height, int width, int pairs,
                          int adjoint, const float* steps, const float* factors, const float* table,
                          float* spectrum, float* lines, int threads) {
    const Lines l{views, length, highest, height, width, steps, factors, table, spectrum, lines};
    pairs == 1   ? either_way<1>(l, adjoint, threads)
    : pairs == 2 ? either_way<2>(l, adjoint, threads)
    : pairs == 4 ? either_way<4>(l, adjoint, threads)
                 : either_way<8>(l, adjoint, threads);
}

// padded (height, width, 2 pairs), with voxel (ny / 2, nx / 2) at its origin, from the slices of
// volume (ny, nx, nz) from `first` on, times `gains` (ny, nx). The adjoint adds into the volume.
EXPORT void fourier_voxels(int ny, int nx, int nz, int first, int height, int width, int pairs,
                           int adjoint, const float* gains, float* volume, float* padded,
                           int threads) {
    const int depth = 2 * pairs, count = std::min(depth, nz - first);
#pragma omp parallel for schedule(static) num_threads(threads)
    for (int row = 0; row < height; ++row) {
        float* line = padded + (int64)row * width * depth;
        if (!adjoint) memset(line, 0, sizeof(float) * width * depth);
        const int y = wrapped(row + ny / 2, height);
        for (int x = 0; y < ny && x < nx; ++x) {
            const int64 at = (int64)y * nx + x;
            float *cell = line + wrapped(x - nx / 2, width) * depth, *own = volume + at * nz + first;
            const float gain = gains[at];
            if (gain == 0) continue;
            int z = 0;
            for (; z + 8 <= count; z += 8) {
                Window &voxels = *(Window*)(own + z), &cells = *(Window*)(cell + z);
                adjoint ? voxels += gain * cells : cells = gain * voxels;
            }
            for (; z < count; ++z)
                adjoint ? own[z] += gain * cell[z] : cell[z] = gain * own[z];
        }
    }
}

// The rows of frames (views, rows, columns) from `first` on, from lines (views, length, 2 pairs).
EXPORT void fourier_frames(int views, int rows, int columns, int first, int length, int pairs,
                           int adjoint, float* lines, float* frames, int threads) {
    const int depth = 2 * pairs, count = std::min(depth, rows - first);
#pragma omp parallel for schedule(static) num_threads(threads)
    for (int view = 0; view < views; ++view) {
        float* line = lines + (int64)view * length * depth;
        if (adjoint) memset(line, 0, sizeof(float) * length * depth);
        for (int start = 0; start < columns; start += RUN)
            for (int z = 0; z < count; ++z) {
                float* row = frames + ((int64)view * rows + first + z) * columns;
                for (int c = start; c < std::min(start + RUN, columns); ++c)
                    adjoint ? line[c * depth + z] = row[c] : row[c] = line[c * depth + z];
            }
    }
}
