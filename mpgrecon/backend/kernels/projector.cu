// The projector pair and FBP's backprojections on a GPU.
//
// Each thread gathers into the one element that it owns, so there are no atomics and results
// repeat exactly. threadIdx.x runs along rows or slices, which are contiguous in memory, so reads
// coalesce. The blockDim.x threads of one threadIdx.y form a crew on one detector or voxel
// column: each member works out one footprint, and after a barrier all of them use every one.
#include "scalar.h"

#include "footprint.h"
#include "helix.h"

constexpr int THREADS = 128;  // in a block; cuda.py launches exactly this many
#define PROJECTOR_KERNEL extern "C" __global__ void __launch_bounds__(THREADS, 4)

// The integral of `count` values over [start, start + width].
FORMULA float integral(const float* values, int count, float start, float width) {
    const float end = lesser(start + width, (float)count);
    float sum = 0.0f;
    for (int k = (int)lesser(greater(start, 0.0f), (float)count); (float)k < end; ++k)
        sum += values[k] * overlap(start - (float)k, start - (float)k + width, 0.0f);
    return sum;
}

// The ray through a position on the detector, as a point on it and a direction.
struct Line {
    float x, y, dx, dy;
};

FORMULA Line ray_through(const Layout& g, const View& view, float edge) {
    const float offset = (edge - (g.axis_column + view.column_shift)) / g.column_scale;
    if (g.detector == PARALLEL)
        return {offset * view.cosine, offset * view.sine, view.sine, -view.cosine};
    float tangent = offset;
    if (g.detector == ARC) {  // a Pade approximant: tanf would need a stack frame and doubles
        const float s = offset * offset;
        tangent = offset * (945.0f - s * (105.0f - s)) / (945.0f - s * (420.0f - 15.0f * s));
    }
    if (g.flying) {
        const float depth = g.detector == ARC ? inverse_root(1.0f + tangent * tangent) : 1.0f;
        tangent = (tangent * depth - view.sideways * g.inverse_distance) /
                  (depth + view.outward * g.inverse_distance);
    }
    const float radius = g.source_to_axis + view.outward;
    return {view.sideways * view.cosine - radius * view.sine,
            view.sideways * view.sine + radius * view.cosine, view.sine + tangent * view.cosine,
            tangent * view.sine - view.cosine};
}

// The voxels that may shade a detector column: on each of `lines` lines of the grid across the
// rays, `width` voxels from `first(line)`.
struct Corridor {
    bool along_y;
    int lines, side, width;
    float low, low_slope, high, high_slope;  // where the column's two edges cross a line

    FORMULA Corridor(const Layout& g, const View& view, int column) {
        const Line a = ray_through(g, view, (float)column), b = ray_through(g, view, column + 1.0f);
        along_y = magnitude(a.dy + b.dy) * g.dx >= magnitude(a.dx + b.dx) * g.dy;
        lines = along_y ? g.ny : g.nx, side = along_y ? g.nx : g.ny;
        cross(g, a, low, low_slope), cross(g, b, high, high_slope);
        const float apart = greater(magnitude(high - low),
                                    magnitude(high - low + (high_slope - low_slope) * lines));
        width = (int)lesser(apart + 2.0f * REACH, (float)side) + 1;
    }
    FORMULA void cross(const Layout& g, const Line& ray, float& start, float& slope) const {
        const float x = (ray.x - g.x0) / g.dx, y = (ray.y - g.y0) / g.dy;
        slope = along_y ? ray.dx * g.dy / (ray.dy * g.dx) : ray.dy * g.dx / (ray.dx * g.dy);
        start = along_y ? x - slope * y : y - slope * x;
    }
    FORMULA int first(int line) const {
        const float edge = lesser(low + low_slope * line, high + high_slope * line) - REACH;
        return (int)lesser(greater(ceilf(edge), 0.0f), (float)side);
    }
    // A shadow reaches half a voxel to either side; the rest allows for diverging rays.
    static constexpr float REACH = 0.75f;
};

struct Shade {
    int64 offset;  // of the voxel column
    float weight, start, step;
};

FORMULA Shade shade(const Layout& g, const View& view, const Corridor& corridor, int column,
                    int candidate) {
    const int line = candidate / corridor.width,
              place = corridor.first(line) + candidate % corridor.width;
    const int ix = corridor.along_y ? place : line, iy = corridor.along_y ? line : place;
    if (!is_solved(g, ix, iy)) return {0, 0.0f, 0.0f, 0.0f};
    const Footprint<float> f = footprint(g, view, g.x0 + ix * g.dx, g.y0 + iy * g.dy);
    const Resampling<float> z = slices_to_rows(g, view, f.rows_per_slice);
    const float weight = f.amplitude * overlap(f.left, f.right, (float)column);
    return {((int64)iy * g.nx + ix) * g.nz, g.planar ? weight : weight * z.gain, z.start, z.step};
}

// Launch grid: x over groups of blockDim.y columns, y over groups of blockDim.x rows, z over views.
PROJECTOR_KERNEL forward(Layout g, const View* views, const float* obliquity, const float* volume,
                         float* projections) {
    __shared__ Shade shades[THREADS];
    __shared__ int candidates[THREADS];
    Shade* crew = shades + threadIdx.y * blockDim.x;
    const int column = blockIdx.x * blockDim.y + threadIdx.y,
              row = blockIdx.y * blockDim.x + threadIdx.x;
    const bool owns = column < g.columns && row < g.rows;
    for (int v = blockIdx.z; v < g.views; v += gridDim.z) {
        const View view = views[v];
        const Corridor corridor(g, view, column < g.columns ? column : g.columns - 1);
        // Every crew must meet the same barriers, so all go on as long as the busiest.
        if (threadIdx.x == 0) candidates[threadIdx.y] = corridor.lines * corridor.width;
        __syncthreads();
        int most = 0;
        for (unsigned k = 0; k < blockDim.y; ++k)
            most = candidates[k] > most ? candidates[k] : most;
        float sum = 0.0f;
        for (int first = 0; first < most; first += blockDim.x) {
            crew[threadIdx.x] = shade(g, view, corridor, column, first + threadIdx.x);
            if (blockDim.x > 1) __syncthreads();
            for (unsigned k = 0; k < blockDim.x && owns; ++k) {
                const Shade s = crew[k];
                if (s.weight == 0.0f) continue;
                const float* slices = volume + s.offset;
                sum +=
                    s.weight * (g.planar ? slices[row]
                                         : integral(slices, g.nz, s.start + row * s.step, s.step));
            }
            if (blockDim.x > 1) __syncthreads();
        }
        const int64 pixel = (int64)row * g.columns + column;
        if (owns) projections[(int64)v * g.rows * g.columns + pixel] = sum * obliquity[pixel];
        __syncthreads();
    }
}

// The voxel of this thread, when the launch grid has x over groups of blockDim.y voxel columns
// and y over groups of blockDim.x slices.
struct Voxel {
    int z;
    bool column_solved, owned;
    float x, y;
    int64 index;

    FORMULA explicit Voxel(const Layout& g) {
        const int64 column = blockIdx.x * (int64)blockDim.y + threadIdx.y;
        const int ix = (int)(column % g.nx), iy = (int)(column / g.nx);
        z = blockIdx.y * blockDim.x + threadIdx.x;
        column_solved = is_solved(g, ix, iy), owned = column_solved && z < g.nz;
        x = g.x0 + ix * g.dx, y = g.y0 + iy * g.dy;
        index = column * g.nz + z;
    }
};

struct Shadow {
    float left, right, amplitude, start, step;
};

// volume += A' projections, or FBP's backprojection. Here `panels` is (view, column, row) and
// already carries the obliquity.
PROJECTOR_KERNEL adjoint_panels(Layout g, const View* views, const float* panels, float* volume) {
    __shared__ Shadow shadows[THREADS];
    Shadow* crew = shadows + threadIdx.y * blockDim.x;
    const Voxel voxel(g);
    float sum = 0.0f;
    for (int first = 0; first < g.views; first += blockDim.x) {
        Shadow mine = {0.0f, 0.0f, 0.0f, 0.0f, 0.0f};
        if (voxel.column_solved && first + (int)threadIdx.x < g.views) {
            const View view = views[first + threadIdx.x];
            const Footprint<float> f = footprint(g, view, voxel.x, voxel.y);
            const Resampling<float> z = rows_to_slices(g, view, f.rows_per_slice);
            mine = {f.left, f.right, g.planar ? f.amplitude : f.amplitude * z.gain, z.start,
                    z.step};
        }
        crew[threadIdx.x] = mine;
        if (blockDim.x > 1) __syncthreads();
        for (unsigned k = 0; k < blockDim.x && voxel.owned; ++k) {
            const Shadow s = crew[k];
            for (int column = (int)s.left; (float)column < s.right; ++column) {
                const float* rows = panels + ((int64)(first + k) * g.columns + column) * g.rows;
                const float value =
                    g.planar ? rows[voxel.z]
                             : integral(rows, g.rows, s.start + voxel.z * s.step, s.step);
                sum += s.amplitude * overlap(s.left, s.right, (float)column) * value;
            }
        }
        if (blockDim.x > 1) __syncthreads();
    }
    if (voxel.owned) volume[voxel.index] += sum;
}

// See helix.h.
PROJECTOR_KERNEL backproject_helix(Layout g, int half_turns, const View* views,
                                   const float* sources, const float* data, float* volume) {
    const Voxel voxel(g);
    if (!voxel.owned) return;
    float total = 0.0f;
    for (int v = 0; v < g.views; ++v) {
        const Crossing c = crossing(g, views[v], voxel.x, voxel.y);
        float sum = 0.0f, weights = 0.0f;
        for (int outside = 0; outside < 2 && weights < UNSEEN; ++outside) {
            sum = weights = 0.0f;
            for (int turn = 0; turn < half_turns; ++turn) {
                const int64 ray = ((int64)v * half_turns + turn) * g.columns + c.column;
                if (greater(sources[ray], sources[ray + 1]) > NOT_MEASURED) continue;
                const float source = sources[ray] + c.beyond * (sources[ray + 1] - sources[ray]);
                const float row =
                    g.axis_row - 0.5f + (voxel.z + 0.5f - source) * rows_per_slice(g, c, turn);
                const float weight = row_weight(g, row, outside);
                if (weight == 0.0f) continue;
                const float kept = lesser(greater(row, 0.0f), g.rows - 1.0f);
                const float* near = data + ray * g.rows + (int)kept;
                const float below = near[0] + c.beyond * (near[g.rows] - near[0]);
                const float above = near[1] + c.beyond * (near[g.rows + 1] - near[1]);
                sum += weight * (below + (kept - floorf(kept)) * (above - below));
                weights += weight;
            }
        }
        total += sum / greater(weights, 1e-30f);
    }
    volume[voxel.index] += total;
}
