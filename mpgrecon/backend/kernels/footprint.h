// Where a column of voxels lands on the detector.
//
// A voxel's shadow is a rectangle. Across columns it is as wide as the voxel's longer section
// seen along the ray, so the shadows of neighbours abut, as in a distance-driven projector.
// Along rows, the slices map linearly. The weight of a voxel in a pixel is
//     path length x overlap in columns x overlap in rows x obliquity of the ray.
// Edge coordinates put pixel (or slice) n between n and n + 1.
#pragma once

enum Detector { PARALLEL = 0, FLAT = 1, ARC = 2 };

// Mirrored by LAYOUT in signatures.py. Volumes are (y, x, z); projections (view, row, column).
struct Layout {
    int nx, ny, nz;
    int views, rows, columns;
    int detector;
    int planar;       // slice n is seen by row n alone
    int interpolate;  // FBP: unit-area shadows at least a column wide, over distance squared
    float x0, y0;     // centre of voxel (0, 0)
    float dx, dy;
    float radius;  // voxels farther from the axis are left out
    float source_to_axis;
    float column_scale;  // columns per unit of length (parallel), tangent (flat) or angle (arc)
    float row_scale;     // rows per slice, at unit distance from the source for a cone
    float axis_column;   // edge coordinates of the central ray
    float axis_row;
    int flying;              // some focal spot is off the orbit, in the plane
    float inverse_distance;  // from the orbit to the detector
};

// The detector stays with the orbit when the focal spot flies, and an arc curves about the orbit.
struct View {
    float cosine, sine;
    float source_slice;       // height of the focal spot in edge coordinates of the slices
    float outward, sideways;  // of the spot from the orbit: away from the axis, along the columns
    float column_shift, row_shift;  // added to axis_column and axis_row
};

FORMULA bool is_solved(const Layout& g, int ix, int iy) {
    const float x = g.x0 + ix * g.dx, y = g.y0 + iy * g.dy;
    return ix < g.nx && iy < g.ny && x * x + y * y <= g.radius * g.radius;
}

template <class T> struct Footprint {
    T left, right;  // edge coordinates, clipped to the detector
    T amplitude;
    T rows_per_slice;
};

// arctan(t) for |t| <= 1: Abramowitz and Stegun 4.4.49, good to 2e-8.
template <class T> FORMULA T arctangent(T t) {
    const T s = t * t;
    T sum = ((s * 0.0028662257f - 0.0161657367f) * s + 0.0429096138f) * s - 0.0752896400f;
    sum = ((sum * s + 0.1065626393f) * s - 0.1420889944f) * s + 0.1999355085f;
    return t + t * s * (sum * s - 0.3333314528f);
}

// A ray from a flying spot: how far beyond the same ray from the orbit it meets the detector, as an
// angle or a tangent, and its length over that ray's. Both are exact for a flat detector. On an arc
// they are series in the ray's distance from the arc's centre, which is small.
template <class T> struct Detour {
    T shift, stretch;
};

// `sine` and `cosine` are the ray's; for a flat detector, both are divided by the cosine.
template <class T> FORMULA Detour<T> detour(const Layout& g, const View& view, T sine, T cosine) {
    const float outward = view.outward * g.inverse_distance,
                sideways = view.sideways * g.inverse_distance;
    const T miss = sideways * cosine + outward * sine;
    if (g.detector == FLAT) return {miss, constant<T>(1.0f + outward)};
    const T square = miss * miss;
    return {miss + miss * square * (1.0f / 6),
            (outward * cosine + 1.0f) - (sideways * sine + 0.5f * square)};
}

template <class T> FORMULA Footprint<T> footprint(const Layout& g, const View& view, T x, T y) {
    T across = x * view.cosine + y * view.sine;
    T centre, width, amplitude, rows_per_slice;
    if (g.detector == PARALLEL) {
        const float section = greater(magnitude(view.cosine) * g.dx, magnitude(view.sine) * g.dy);
        centre = across;
        width = constant<T>(section * g.column_scale);
        amplitude = constant<T>(g.interpolate ? 1.0f : g.dx * g.dy / section);
        rows_per_slice = constant<T>(g.row_scale);
    } else {
        T depth = x * view.sine - y * view.cosine + g.source_to_axis;
        if (g.flying) {
            across = across - view.sideways, depth = depth + view.outward;
            x = x - (view.sideways * view.cosine - view.outward * view.sine);
            y = y - (view.sideways * view.sine + view.outward * view.cosine);
        }
        const T squared_distance = across * across + depth * depth;
        const T inverse_distance = inverse_root(squared_distance);
        const T distance = squared_distance * inverse_distance;
        // The voxel's section across the ray, times its distance.
        const T section = greater(magnitude(y - g.source_to_axis * view.cosine) * g.dx,
                                  magnitude(x + g.source_to_axis * view.sine) * g.dy);
        T nearness;
        if (g.detector == ARC) {
            nearness = inverse_distance;
            centre = 2.0f * arctangent(across * reciprocal(distance + depth));
        } else {
            nearness = reciprocal(depth);
            centre = across * nearness;
        }
        width = section * nearness * nearness * g.column_scale;
        amplitude =
            g.interpolate ? nearness * nearness : distance * reciprocal(section) * (g.dx * g.dy);
        rows_per_slice = nearness * g.row_scale;
        if (g.flying) {
            const Detour<T> d = detour(g, view, across * nearness, depth * nearness);
            centre = centre + d.shift;
            width = width * d.stretch, rows_per_slice = rows_per_slice * d.stretch;
        }
    }
    if (g.interpolate) {
        width = greater(width, 1.0f);
        amplitude = amplitude * reciprocal(width);
    }
    const T left = centre * g.column_scale + (g.axis_column + view.column_shift) - 0.5f * width;
    const float end = (float)g.columns;
    return {lesser(greater(left, 0.0f), end), lesser(greater(left + width, 0.0f), end), amplitude,
            rows_per_slice};
}

// Length of the part of [left, right] that lies in the cell [cell, cell + 1].
template <class T> FORMULA T overlap(T left, T right, T cell) {
    return greater(lesser(right, cell + 1.0f) - greater(left, cell), 0.0f);
}

// Element n of the target takes `gain` times the integral of the source over
// [start + n step, start + (n + 1) step].
template <class T> struct Resampling {
    T start, step, gain;
};

template <class T>
FORMULA Resampling<T> slices_to_rows(const Layout& g, const View& view, T rows_per_slice) {
    const T step = reciprocal(rows_per_slice);
    return {view.source_slice - (g.axis_row + view.row_shift) * step, step, rows_per_slice};
}

template <class T>
FORMULA Resampling<T> rows_to_slices(const Layout& g, const View& view, T rows_per_slice) {
    return {(g.axis_row + view.row_shift) - view.source_slice * rows_per_slice, rows_per_slice,
            g.interpolate ? reciprocal(rows_per_slice) : constant<T>(1.0f)};
}
