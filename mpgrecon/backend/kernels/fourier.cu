// The twins of fourier.cpp's kernels on a GPU, with the same arguments.
//
// Both ways gather, so no two threads add into one value and every run gives the same bits.
#include "scalar.h"

#define KERNEL(name, ...) extern "C" __global__ void __launch_bounds__(256, 2) name(__VA_ARGS__)
#define FOR_EACH(at, count)                                                     \
    for (int64 at = blockIdx.x * (int64)blockDim.x + threadIdx.x; at < (count); \
         at += gridDim.x * (int64)blockDim.x)

#include "window.h"

constexpr int MOST_DEPTH = 16;  // floats in a cell: the real and imaginary parts of 8 pairs

struct Lines {
    int views, length, highest, height, width, depth;
    const float *steps, *factors, *table;
    float *spectrum, *lines;
};

// The window of a point along one axis: the first cell that it touches, and its row of the table.
struct Taps {
    int first;
    const float* row;
    float beyond;
};

FORMULA Taps taps_at(const float* table, int m, float step) {
    // m step, with the rounding of the product put back: a float alone is off by 1e-4 cells.
    const float place = m * step, lost = fmaf(m, step, -place), below = floorf(place);
    const float position = greater(place - below + lost, 0.0f) * STEPS;
    const int row = position < STEPS - 1 ? (int)position : STEPS - 1;
    return {(int)below - (TAPS / 2 - 1), table + row * TABLE_WIDTH, position - row};
}

FORMULA float weight(Taps taps, int k) {
    return taps.row[k] + taps.beyond * (taps.row[k + TABLE_WIDTH] - taps.row[k]);
}

FORMULA int modulo(int index, int size) { return (index % size + size) % size; }

FORMULA float* point_of(const Lines& l, int view, int m) {
    return l.lines + ((int64)view * l.length + (m < 0 ? m + l.length : m)) * l.depth;
}

FORMULA const float* factor_of(const Lines& l, int view, int m) {
    return l.factors + 2 * ((int64)view * (l.highest + 1) + (m < 0 ? -m : m));
}

// One pair of one point. Neighbouring threads read neighbouring pairs of the same cells.
FORMULA void interpolate(const Lines& l, int view, int m, int pair) {
    const Taps up = taps_at(l.table, m, l.steps[2 * view]);
    const Taps across = taps_at(l.table, m, l.steps[2 * view + 1]);
    const int top = modulo(up.first, l.height), left = modulo(across.first, l.width);
    float real = 0, imaginary = 0;
    for (int j = 0; j < TAPS; ++j)
        for (int k = 0; k < TAPS; ++k) {
            const int64 row = wrapped(top + j, l.height);
            const int64 at = row * l.width + wrapped(left + k, l.width);
            const float* cell = l.spectrum + at * l.depth + 2 * pair;
            const float both = weight(up, j) * weight(across, k);
            real += both * cell[0], imaginary += both * cell[1];
        }
    const float* factor = factor_of(l, view, m);
    const float turn = m < 0 ? -factor[1] : factor[1];
    float* point = point_of(l, view, m) + 2 * pair;
    point[0] = factor[0] * real - turn * imaginary, point[1] = factor[0] * imaginary + turn * real;
}

// Adds to `sums` the points of a view that touch a cell, which may lie in any period.
FORMULA void spread(const Lines& l, int view, int row, int column, float* sums) {
    const float up = l.steps[2 * view], across = l.steps[2 * view + 1];
    const float reach = 0.5f * TAPS + 0.01f;
    if (magnitude(row * across - column * up) > reach * (magnitude(up) + magnitude(across))) return;
    const bool is_steep = magnitude(up) > magnitude(across);
    const float inverse = 1.0f / (is_steep ? up : across), spare = reach * magnitude(inverse);
    const float middle = (is_steep ? row : column) * inverse;
    const int first = (int)greater(floorf(middle - spare), -1.0f * l.highest);
    const int last = (int)lesser(floorf(middle + spare), 1.0f * l.highest);
    for (int m = first; m <= last; ++m) {
        const Taps along_y = taps_at(l.table, m, up), along_x = taps_at(l.table, m, across);
        const int j = row - along_y.first, k = column - along_x.first;
        if (j < 0 || j >= TAPS || k < 0 || k >= TAPS) continue;
        const float *factor = factor_of(l, view, m), *point = point_of(l, view, m);
        const float both = weight(along_y, j) * weight(along_x, k);
        const float real = both * factor[0], turn = both * (m < 0 ? factor[1] : -factor[1]);
#pragma unroll
        for (int d = 0; d < MOST_DEPTH; d += 2)
            if (d < l.depth) {
                sums[d] += real * point[d] - turn * point[d + 1];
                sums[d + 1] += real * point[d + 1] + turn * point[d];
            }
    }
}

FORMULA void gather_cell(const Lines& l, int row, int column, float* cell) {
    float sums[MOST_DEPTH] = {};
    for (int view = 0; view < l.views; ++view) {
        // The view's line reaches this far from the origin, and wraps round the spectrum.
        const int up = (int)(magnitude(l.steps[2 * view]) * l.highest) + TAPS;
        const int across = (int)(magnitude(l.steps[2 * view + 1]) * l.highest) + TAPS;
        int top = row, left = column;
        while (top - l.height >= -up) top -= l.height;
        while (left - l.width >= -across) left -= l.width;
        for (int y = top; y <= up; y += l.height)
            for (int x = left; x <= across; x += l.width) spread(l, view, y, x, sums);
    }
#pragma unroll
    for (int d = 0; d < MOST_DEPTH; ++d)
        if (d < l.depth) cell[d] += sums[d];
}

KERNEL(fourier_lines, int views, int length, int highest, int height, int width, int pairs,
       int adjoint, const float* steps, const float* factors, const float* table, float* spectrum,
       float* lines) {
    const Lines l{views, length,  highest, height,   width, 2 * pairs,
                  steps, factors, table,   spectrum, lines};
    const int points = 2 * highest + 1;
    FOR_EACH(at, adjoint ? (int64)height * width : (int64)views * points * pairs) {
        if (adjoint) gather_cell(l, at / width, at % width, spectrum + at * l.depth);
        else interpolate(l, at / pairs / points, at / pairs % points - highest, at % pairs);
    }
}

KERNEL(fourier_voxels, int ny, int nx, int nz, int first, int height, int width, int pairs,
       int adjoint, const float* gains, float* volume, float* padded) {
    const int depth = 2 * pairs;
    FOR_EACH(at, (int64)height * width * depth) {
        const int y = wrapped(at / depth / width + ny / 2, height), z = first + at % depth;
        const int x = wrapped(at / depth % width + nx / 2, width);
        const int64 column = (int64)y * nx + x;
        const float gain = y < ny && x < nx && z < nz ? gains[column] : 0.0f;
        if (!adjoint) padded[at] = gain == 0 ? 0.0f : gain * volume[column * nz + z];
        else if (gain != 0) volume[column * nz + z] += gain * padded[at];
    }
}

KERNEL(fourier_frames, int views, int rows, int columns, int first, int length, int pairs,
       int adjoint, float* lines, float* frames) {
    const int depth = 2 * pairs;
    FOR_EACH(at, (int64)views * length * depth) {
        const int row = first + at % depth, column = at / depth % length;
        const bool is_pixel = row < rows && column < columns;
        const int64 pixel = (at / depth / length * rows + row) * columns + column;
        if (adjoint) lines[at] = is_pixel ? frames[pixel] : 0.0f;
        else if (is_pixel) frames[pixel] = lines[at];
    }
}
