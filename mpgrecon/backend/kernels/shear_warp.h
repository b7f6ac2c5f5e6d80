// The pair for any source and detector, by the shear-warp factorisation (Lacroute and Levoy 1994).
//
// The volume is a stack of planes, each of lines of cells. A patch of the detector has an image
// that lies parallel to those planes, so each plane falls on it by a scale and a shift along either
// axis. A cubic warp then carries the image to the patch's pixels.
// Edge coordinates put element n between n and n + 1.
#pragma once

// Both are mirrored in projector/patches.py, and have only floats.
struct Stack {
    float planes, lines, cells;
    float swapped;                           // the volume is (line, plane, cell) in memory
    float plane_size, line_size, cell_size;  // of a voxel
    float plane0, line0, radius;  // the first voxel's centre; those past the radius are left out
};

// In plane k, the image's first edge lies at start + k start_slope, and its elements are
// step + k step_slope voxels wide.
struct Spread {
    float start, start_slope, step, step_slope;
};

struct Patch {
    float view, first_row, first_column, rows, columns;
    float first_plane, end_plane;  // those that lie well before the source
    float lines, cells;            // of its image
    Spread down, along;            // across the lines, and along them
    float to_image[9];             // a homography from (row, column) to (line, cell), all from 0
    float to_pixels[9];
};

// Element n of a target covers [start + n step, start + (n + 1) step] of its source.
struct Scaling {
    float start, step;
};

FORMULA Scaling in_plane(const Spread& spread, int plane) {
    return {spread.start + plane * spread.start_slope, spread.step + plane * spread.step_slope};
}

FORMULA Scaling inverted(Scaling scaling) {
    const float step = 1.0f / scaling.step;
    return {-scaling.start * step, step};
}

struct Interval {
    int first, end;
};

// Those elements of a target `within` an interval that cover any of [low, high] in the source.
FORMULA Interval covering(Scaling scaling, float low, float high, Interval within) {
    const Scaling back = inverted(scaling);
    const float first = round_down(back.start + low * back.step),
                end = round_down(back.start + high * back.step) + 1.0f;
    return {(int)lesser(greater(first, (float)within.first), (float)within.end),
            (int)lesser(greater(end, (float)within.first), (float)within.end)};
}

FORMULA Interval solved_lines(const Stack& stack, int plane) {
    const float place = stack.plane0 + plane * stack.plane_size;
    const float square = stack.radius * stack.radius - place * place;
    if (square < 0) return {0, 0};
    const float half = sqrtf(square) / stack.line_size, middle = -stack.line0 / stack.line_size;
    return {(int)lesser(greater(-round_down(half - middle), 0.0f), stack.lines),
            (int)lesser(greater(round_down(half + middle) + 1.0f, 0.0f), stack.lines)};
}

FORMULA int64 plane_stride(const Stack& stack) {
    return (int64)stack.cells * (stack.swapped ? 1 : (int64)stack.lines);
}
FORMULA int64 line_stride(const Stack& stack) {
    return (int64)stack.cells * (stack.swapped ? (int64)stack.planes : 1);
}

// Where a row of a patch starts in projections of so many rows and columns.
FORMULA int64 first_pixel(const Patch& patch, int row, int rows, int columns) {
    return ((int64)patch.view * rows + (int)patch.first_row + row) * columns +
           (int)patch.first_column;
}

template <class T> struct Place {
    T down, along;
};

template <class T> FORMULA Place<T> mapped(const float* h, T down, T along) {
    const T scale = reciprocal(down * h[6] + along * h[7] + h[8]);
    return {(down * h[0] + along * h[1] + h[2]) * scale,
            (down * h[3] + along * h[4] + h[5]) * scale};
}

// The length between two planes of the ray through a place in the image.
template <class T> FORMULA T path(const Stack& stack, const Patch& patch, Place<T> place) {
    const T down =
        ((place.down + 0.5f) * patch.down.step_slope + patch.down.start_slope) * stack.line_size;
    const T along =
        ((place.along + 0.5f) * patch.along.step_slope + patch.along.start_slope) * stack.cell_size;
    const T square = down * down + along * along + stack.plane_size * stack.plane_size;
    return square * inverse_root(square);
}

// The interpolation of Keys (1981), at a distance in elements. It is exact for quadratics.
template <class T> FORMULA T cubic_near(T d) { return (1.5f * d - 2.5f) * d * d + 1.0f; }
template <class T> FORMULA T cubic_far(T d) { return ((2.5f - 0.5f * d) * d - 4.0f) * d + 2.0f; }
constexpr int CUBIC_TAPS = 4;

// The weights of the elements from one before a place's own, given the place's fraction.
template <class T> FORMULA void cubic_weights(T t, T* weights) {
    weights[0] = cubic_far(1.0f + t), weights[1] = cubic_near(t);
    weights[2] = cubic_near(1.0f - t), weights[3] = cubic_far(2.0f - t);
}
