// The projector pair and FBP's backprojections on a GPU.
//
// Each thread gathers into the one element that it owns, so there are no atomics and results
// repeat exactly. threadIdx.x runs along rows or slices, which are contiguous in memory, so reads
// coalesce. The blockDim.x threads of one threadIdx.y form a crew on one detector or voxel
// column: each member works out one footprint, and after a barrier all of them use every one.
#include "scalar.h"

#include "footprint.h"
#include "helix.h"

constexpr int THREADS = 128;  // in a block; cuda_source.py launches exactly this many
#define PROJECTOR_KERNEL extern "C" __global__ void __launch_bounds__(THREADS, 4)

// Each of `lines` runs of `length` values, as `length` + 2 running sums that start at zero and end
// twice with the total. The source is (lines / across, length, across), and `factors` (optional)
// is (length, across). An integral over any stretch is then a difference of two interpolated sums.
PROJECTOR_KERNEL running_sums(int64 lines, int length, int across, const float* factors,
                              const float* source, float* sums) {
    const int64 line = blockIdx.x * (int64)THREADS + threadIdx.x;
    if (line >= lines) return;
    const int place = (int)(line % across);
    source += (line - place) * length + place, sums += line * (length + 2);
    float total = sums[0] = 0.0f;
    for (int k = 0; k < length; ++k) {
        const int64 at = (int64)k * across;
        sums[k + 1] = total += source[at] * (factors ? factors[at + place] : 1.0f);
    }
    sums[length + 1] = total;
}

// A pointer that comes from shared memory does not tell the compiler that it points to global.
#ifdef __CUDACC__
#define READ(pointer) __ldg(pointer)
#else
#define READ(pointer) (*(pointer))
#endif

// A position among the running sums of `length` values.
struct Edge {
    unsigned index;
    float beyond;
    FORMULA Edge(float position, float length) {
        position = fminf(fmaxf(position, 0.0f), length);
        index = (unsigned)position, beyond = position - (float)index;
    }
    FORMULA float between(float below, float above) const {
        return below + beyond * (above - below);
    }
    FORMULA float of(const float* sums) const {
        return between(READ(sums + index), READ(sums + index + 1));
    }
};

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
// rays, from `first_line` on, `width` voxels from `first(line)`.
struct Corridor {
    bool along_y;
    int first_line, lines, side, width;
    float low, low_slope, high, high_slope;  // where the column's two edges cross a line
    float reach;                             // of a shadow, in voxels

    FORMULA Corridor(const Layout& g, const View& view, int column) {
        const Line a = ray_through(g, view, (float)column), b = ray_through(g, view, column + 1.0f);
        along_y = magnitude(a.dy + b.dy) * g.dx >= magnitude(a.dx + b.dx) * g.dy;
        lines = along_y ? g.ny : g.nx, side = along_y ? g.nx : g.ny;
        cross(g, a, low, low_slope), cross(g, b, high, high_slope);
        // Half a voxel, and more by the angle that a voxel or a column can span.
        reach = 0.505f;
        if (g.detector != PARALLEL) {
            const float flight = magnitude(view.outward) + magnitude(view.sideways);
            const float nearest = greater(g.source_to_axis - g.radius - flight, 1e-30f);
            const float angle = (g.dx + g.dy) / nearest + 1.0f / g.column_scale;
            reach = lesser(reach + angle * greater(g.dx / g.dy, g.dy / g.dx), 0.75f);
        }
        keep_to_disc(g, apart(0, lines));
        width = (int)lesser(apart(first_line, first_line + lines) + 2.0f * reach, (float)side) + 1;
    }
    FORMULA void cross(const Layout& g, const Line& ray, float& start, float& slope) const {
        const float x = (ray.x - g.x0) / g.dx, y = (ray.y - g.y0) / g.dy;
        slope = along_y ? ray.dx * g.dy / (ray.dy * g.dx) : ray.dy * g.dx / (ray.dx * g.dy);
        start = along_y ? x - slope * y : y - slope * x;
    }
    // The most that the two edges are apart between two lines.
    FORMULA float apart(int from, int to) const {
        return greater(magnitude(high - low + (high_slope - low_slope) * from),
                       magnitude(high - low + (high_slope - low_slope) * to));
    }
    // Leaves out the lines on which the corridor lies outside the solved radius.
    FORMULA void keep_to_disc(const Layout& g, float wide) {
        const float pitch = along_y ? g.dy : g.dx, size = along_y ? g.dx : g.dy;
        // The low edge is the line across = offset + slope along, in the grid's unit of length.
        const float start = along_y ? g.y0 : g.x0, slope = low_slope * size / pitch;
        const float offset = (along_y ? g.x0 : g.y0) + low * size - slope * start;
        const float radius = g.radius + (wide + 1.0f) * size, square = 1.0f + slope * slope;
        const float half = sqrtf(greater(radius * radius * square - offset * offset, 0.0f));
        const float from = ((-offset * slope - half) / square - start) / pitch,
                    to = ((-offset * slope + half) / square - start) / pitch + 1.0f;
        first_line = (int)lesser(greater(from, 0.0f), (float)lines);
        lines = (int)lesser(greater(to, (float)first_line), (float)lines) - first_line;
    }
    FORMULA int first(int line) const {
        const float edge = lesser(low + low_slope * line, high + high_slope * line) - reach;
        return (int)lesser(greater(ceilf(edge), 0.0f), (float)side);
    }
};

struct alignas(16) Shade {
    float weight, start, step, length;
    const float* slices;
    int64 unused;  // or the compiler copies the padding byte by byte
};

FORMULA Shade shade(const Layout& g, const View& view, const Corridor& corridor, int column,
                    int candidate, const float* columns) {
    const int line = corridor.first_line + candidate / corridor.width,
              place = corridor.first(line) + candidate % corridor.width;
    const int ix = corridor.along_y ? place : line, iy = corridor.along_y ? line : place;
    if (!is_solved(g, ix, iy)) return {0.0f, 0.0f, 0.0f, 0.0f, columns, 0};
    const Footprint<float> f = footprint(g, view, g.x0 + ix * g.dx, g.y0 + iy * g.dy);
    const Resampling<float> z = slices_to_rows(g, view, f.rows_per_slice);
    const float weight = f.amplitude * overlap(f.left, f.right, (float)column);
    return {g.planar ? weight : weight * z.gain,
            z.start,
            z.step,
            (float)g.nz,
            columns + ((int64)iy * g.nx + ix) * (g.planar ? g.nz : g.nz + 2),
            0};
}

// A row's sum over a crew's shades.
template <bool Planar> FORMULA float gather(const Shade* crew, int count, int row) {
    float sum = 0.0f;
#pragma unroll 1
    for (; count > 0; --count, ++crew) {
        const Shade s = *crew;
        if (s.weight == 0.0f) continue;
        const Edge low(s.start + row * s.step, s.length),
            high(s.start + (row + 1) * s.step, s.length);
        sum += s.weight * (Planar ? READ(s.slices + row) : high.of(s.slices) - low.of(s.slices));
    }
    return sum;
}

// projections = A volume. `columns` holds the volume's running sums along z, or the volume itself
// where slices are rows.
// Launch grid: x over groups of blockDim.y columns, y over groups of blockDim.x rows, z over views.
PROJECTOR_KERNEL forward_columns(Layout g, const View* views, const float* obliquity,
                                 const float* columns, float* projections) {
    __shared__ Shade shades[THREADS];
    __shared__ int candidates[THREADS];
    Shade* crew = shades + threadIdx.y * blockDim.x;
    const int column = blockIdx.x * blockDim.y + threadIdx.y,
              row = blockIdx.y * blockDim.x + threadIdx.x;
    const bool owns = column < g.columns && row < g.rows;
    for (int v = blockIdx.z; v < g.views; v += gridDim.z) {
        const View view = views[v];
        const Corridor corridor(g, view, column < g.columns ? column : g.columns - 1);
        const int own = corridor.lines * corridor.width, size = blockDim.x;
        // Every crew must meet the same barriers, so all go on as long as the busiest.
        if (threadIdx.x == 0) candidates[threadIdx.y] = own;
        __syncthreads();
        int most = 0;
        for (unsigned k = 0; k < blockDim.y; ++k)
            most = candidates[k] > most ? candidates[k] : most;
        float sum = 0.0f;
        for (int first = 0; first < most; first += size) {
            const int count = own - first < size ? own - first : size;
            if ((int)threadIdx.x < count)
                crew[threadIdx.x] = shade(g, view, corridor, column, first + threadIdx.x, columns);
            if (size > 1) __syncthreads();
            if (owns)
                sum += g.planar ? gather<true>(crew, count, row) : gather<false>(crew, count, row);
            if (size > 1) __syncthreads();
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

// A voxel column's shadow in one view. Its weight is `amplitude` in all but its outer columns.
// The pointer leaves each thread only a 32-bit index to add, as in Shade.
struct alignas(16) Shadow {
    const float* rows;  // of its first column
    float amplitude;
    int columns;  // none if all of the crew's slices miss the rows
    float start, step, first_weight, last_weight;
};

FORMULA Shadow shadow(const Layout& g, const View* views, int v, const Voxel& voxel,
                      const float* panels) {
    const View view = views[v];
    const Footprint<float> f = footprint(g, view, voxel.x, voxel.y);
    const Resampling<float> z = rows_to_slices(g, view, f.rows_per_slice);
    const float lowest = z.start + (blockIdx.y * blockDim.x) * z.step;
    const bool meets_rows = g.planar || (lowest < g.rows && lowest + blockDim.x * z.step > 0.0f);
    const float amplitude = g.planar ? f.amplitude : f.amplitude * z.gain;
    const float first = floorf(f.left), end = ceilf(f.right);
    return {panels + ((int64)v * g.columns + (int)first) * (g.planar ? g.rows : g.rows + 2),
            amplitude,
            meets_rows && f.right > f.left ? (int)(end - first) : 0,
            z.start,
            z.step,
            amplitude * overlap(f.left, f.right, first),
            amplitude * overlap(f.left, f.right, end - 1.0f)};
}

// A slice's sum over a crew's shadows.
template <bool Planar>
FORMULA float collect(const Layout& g, const Shadow* crew, int count, int z) {
    const unsigned length = Planar ? g.rows : g.rows + 2;
    float sum = 0.0f;
#pragma unroll 1
    for (; count > 0; --count, ++crew) {
        const Shadow s = *crew;
        if (s.columns == 0) continue;
        const Edge low(s.start + z * s.step, g.rows), high(s.start + (z + 1) * s.step, g.rows);
        const float *lower = s.rows + (Planar ? z : low.index), *upper = s.rows + high.index;
        float blend[4] = {};
        const auto add = [&](float weight) {
            blend[0] += weight * READ(lower);
            if (Planar) return;
            blend[1] += weight * READ(lower + 1);
            blend[2] += weight * READ(upper), blend[3] += weight * READ(upper + 1);
        };
        add(s.first_weight);
#pragma unroll 1
        for (int left = s.columns - 1; left > 0; --left) {
            lower += length, upper += length;
            add(left == 1 ? s.last_weight : s.amplitude);
        }
        sum +=
            Planar ? blend[0] : high.between(blend[2], blend[3]) - low.between(blend[0], blend[1]);
    }
    return sum;
}

// volume += A' projections, or FBP's backprojection. `panels` is (view, column, row) and already
// carries the obliquity. It holds running sums along the rows, unless slices are rows.
PROJECTOR_KERNEL adjoint_panels(Layout g, const View* views, const float* panels, float* volume) {
    __shared__ Shadow shadows[THREADS];
    __shared__ int last_seen[THREADS];  // the last batch of views in which a crew has a shadow
    Shadow* crew = shadows + threadIdx.y * blockDim.x;
    const Voxel voxel(g);
    const int size = blockDim.x;
    if (threadIdx.x == 0) last_seen[threadIdx.y] = -1;
    __syncthreads();
    float sum = 0.0f;
    for (int first = 0; first < g.views; first += size) {
        const int count = g.views - first < size ? g.views - first : size;
        if (voxel.column_solved && (int)threadIdx.x < count) {
            crew[threadIdx.x] = shadow(g, views, first + threadIdx.x, voxel, panels);
            if (crew[threadIdx.x].columns) last_seen[threadIdx.y] = first;
        }
        if (size > 1) __syncthreads();
        // Most views of a helix are far from any one slice.
        if (voxel.owned && last_seen[threadIdx.y] == first)
            sum += g.planar ? collect<true>(g, crew, count, voxel.z)
                            : collect<false>(g, crew, count, voxel.z);
        if (size > 1) __syncthreads();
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
