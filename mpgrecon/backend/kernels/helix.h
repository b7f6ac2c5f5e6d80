// The backprojection of weighted helical FBP, after Stierstorfer et al. (2004).
//
// The data are filtered parallel projections (direction, half turn, column, row). In every half
// turn a column is the same line in the plane, crossed the other way in the odd ones. `sources`
// (direction, half turn, column) gives each ray's View::source_slice.
#pragma once

constexpr float FLAT_SHARE = 0.7f;    // of the rows has full weight
constexpr float UNSEEN = 1e-4f;       // a total weight below this counts as none
constexpr float NOT_MEASURED = 1e6f;  // source slices beyond this mark rays outside the scan

struct Crossing {
    int column;
    float beyond;     // how far the voxel lies towards the next column
    float along;      // its position along the ray, from the point nearest the axis
    float to_source;  // from that point
    float row_scale;
};

FORMULA Crossing crossing(const Layout& g, const View& view, float x, float y) {
    const float across = x * view.cosine + y * view.sine;
    const float position =
        lesser(greater(across * g.column_scale + g.axis_column - 0.5f, 0.0f), g.columns - 1.001f);
    const float to_source =
        sqrtf(greater(g.source_to_axis * g.source_to_axis - across * across, 0.0f));
    // A flat detector is farther from the source away from its middle.
    const float stretch = g.detector == FLAT ? g.source_to_axis / to_source : 1.0f;
    return {(int)position, position - floorf(position), x * view.sine - y * view.cosine, to_source,
            g.row_scale * stretch};
}

FORMULA float rows_per_slice(const Layout& g, const Crossing& c, int half_turn) {
    if (g.detector == PARALLEL) return c.row_scale;
    return c.row_scale / (c.to_source + (half_turn % 2 ? -c.along : c.along));
}

// 1 over the middle of the detector, falling smoothly to 0 at its edges. `row` is an index.
// With `outside`, a weight that never vanishes, for voxels that no ray of a direction meets.
template <class T> FORMULA T row_weight(const Layout& g, T row, bool outside) {
    const T q = magnitude((row + 0.5f) * (2.0f / g.rows) - 1.0f);
    if (outside) {
        const T near = reciprocal(1.0f + q * q);
        return near * near * near * near;
    }
    const T t = lesser(greater((1.0f - q) * (1.0f / (1.0f - FLAT_SHARE)), 0.0f), 1.0f);
    return t * t * (3.0f - 2.0f * t);
}
