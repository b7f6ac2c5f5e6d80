// The projector pair for a parallel beam of a few rows.
//
// Across parallel rays, the shadows of one line of the grid tile the detector evenly. So both
// directions are one resampling of a line, with no footprint to compute and nothing to scatter.
// The weights are those of footprint.h.
#include "tiles.h"

namespace {

constexpr int PAD = 10 * LANES;  // zeros around each line, as far as a vector of targets reads
constexpr int LINE_BLOCK = 8, FORWARD_VIEWS = 8;
constexpr float MOST_STEP = 3.999f;

// One view's map from a line of voxels to the detector, which is read backwards if `mirrored`.
struct Sweep {
    bool along_x, mirrored;
    double start, per_line, per_voxel;  // edge coordinate of voxel 0 in line 0, and its growth
    float amplitude;

    Sweep(const Layout& g, const View& view) {
        const double by_x = (double)view.cosine * g.dx, by_y = (double)view.sine * g.dy;
        along_x = fabs(by_x) >= fabs(by_y);
        const double along = along_x ? by_x : by_y, sign = along < 0 ? -1 : 1;
        const double centre =
            ((double)g.x0 * view.cosine + (double)g.y0 * view.sine) * g.column_scale +
            (g.axis_column + view.column_shift);
        mirrored = along < 0;
        per_voxel = fabs(along) * g.column_scale;
        per_line = sign * (along_x ? by_y : by_x) * g.column_scale;
        start = (mirrored ? g.columns - centre : centre) - per_voxel / 2;
        amplitude = g.dx * g.dy / fabs(along);
    }
};

// target[n] += the mean of source over [start + n step, start + (n + 1) step], for n from first
// to end, rounded outwards to whole vectors. With f the fractional start, that mean is
// v[0] + sum over k >= 1 of max(f + step - k, 0) / step (v[k] - v[k - 1]).
// Positions are in fixed point, which is exact to add up and cheap to split.
class Means {
  public:
    explicit Means(double step)
        : step(step),
          stride(llround(step * LANES * 0x1p32)),
          inverse(1 / step),
          ramp(to_ints(lane_numbers() * (float)(step * 0x1p24))) {}

    void add(float* target, int first, int end, const float* source, double start) const {
        with_unrolled<2, 3, 5>(std::min((int)(step + 2.0001), 5), [&](auto taps) {
            if constexpr (taps > 0) add<taps>(target, first / LANES * LANES, end, source, start);
        });
    }

  private:
    template <int Taps>
    FORMULA void add(float* target, int first, int end, const float* source, double start) const {
        int64 position = (int64)((start + first * step) * 0x1p32);
        const floats slope = splat(inverse * 0x1p-24f);
        const ints offsets = ramp;
        const int64 advance = stride;
        floats levels[Taps];
        for (int k = 1; k < Taps; ++k) levels[k] = splat(1.0f - k * inverse);
        for (int n = first; n < end; n += LANES, position += advance) {
            const float* window = source + (position >> 32);
            const ints places = offsets + (int)((unsigned)position >> 8), index = places >> 24;
            const floats f = to_floats(places & 0xffffff);
            floats before = lookup<Taps - 1>(window, index), mean = load(target + n) + before;
            for (int k = 1; k < Taps; ++k) {
                const floats value = lookup<Taps - 1>(window + k, index);
                mean += greater(f * slope + levels[k], 0.0f) * (value - before);
                before = value;
            }
            store(target + n, mean);
        }
    }

    const double step;
    const int64 stride;
    const float inverse;
    const ints ramp;
};

struct Lines {
    const int count;
    const int64 stride;
    Buffer buffer;
    Lines(int count, int length)
        : count(count),
          stride((whole_vectors(length) + PAD) | 16),
          buffer(count * stride + 2 * PAD) {}
    float* operator[](int line) const { return buffer.data() + PAD + line * stride; }
};

// One slice as lines along x and as lines along y, with the solved stretch of each.
struct Plane {
    struct Span {
        int first, end;
    };
    const Lines lines[2];  // [1] runs along x
    std::vector<Span> spans[2];

    explicit Plane(const Layout& g) : lines{{g.nx, g.ny}, {g.ny, g.nx}} {
        for (int along_x = 0; along_x < 2; ++along_x)
            for (int line = 0; line < lines[along_x].count; ++line) {
                const auto solved = [&](int n) {
                    return along_x ? is_solved(g, n, line) : is_solved(g, line, n);
                };
                Span span{0, along_x ? g.nx : g.ny};
                while (span.first < span.end && !solved(span.first)) ++span.first;
                while (span.first < span.end && !solved(span.end - 1)) --span.end;
                spans[along_x].push_back(span);
            }
    }

    // visit(the voxel's place in the volume, its element along x, its element along y), shared
    // among the threads of the enclosing region.
    template <class Visit> void each_voxel(const Layout& g, int z, Visit visit) const {
#pragma omp for
        for (int top = 0; top < g.ny; top += 16)
            for (int left = 0; left < g.nx; left += 64)
                for (int y = top; y < std::min(top + 16, g.ny); ++y) {
                    float *row = lines[1][y], *column = lines[0][0] + y;
                    const int64 stride = lines[0].stride, first = (int64)y * g.nx * g.nz + z;
                    const int end = std::min(left + 64, spans[1][y].end);
                    for (int x = std::max(left, spans[1][y].first); x < end; ++x)
                        visit(first + (int64)x * g.nz, row[x], column[x * stride]);
                }
    }
};

int clamped(double value, int low, int high) { return (int)std::clamp<double>(value, low, high); }

}  // namespace

bool suits_sweeps(const Layout& g) {
    const float least = g.dx * g.dy / hypotf(g.dx, g.dy) * g.column_scale;
    return g.detector == PARALLEL && !g.interpolate && least * MOST_STEP > 1.001f &&
           greater(g.dx, g.dy) * g.column_scale < MOST_STEP;
}

void forward_sweeps(const Layout& g, const View* views, const float* volume, float* projections,
                    int threads) {
    const Plane plane(g);
    const int block = views_per_block(g.views, threads, FORWARD_VIEWS);
#pragma omp parallel num_threads(threads)
    for (int z = 0; z < g.rows; ++z) {
        plane.each_voxel(g, z, [&](int64 at, float& a, float& b) { a = b = volume[at]; });
#pragma omp for schedule(dynamic)
        for (int first = 0; first < g.views; first += block) {
            const int count = std::min(block, g.views - first);
            const Lines rows(count, g.columns);
            for (int top = 0; top < std::max(g.nx, g.ny); top += LINE_BLOCK)
                for (int v = 0; v < count; ++v) {
                    const Sweep s(g, views[first + v]);
                    const double step = 1 / s.per_voxel;
                    const Means means(step);
                    const Lines& lines = plane.lines[s.along_x];
                    for (int line = top; line < std::min(top + LINE_BLOCK, lines.count); ++line) {
                        const auto span = plane.spans[s.along_x][line];
                        const double edge = s.start + line * s.per_line;
                        const int from = clamped(edge + span.first * s.per_voxel, 0, g.columns);
                        const int to = clamped(edge + span.end * s.per_voxel + 1, 0, g.columns);
                        if (from < to) means.add(rows[v], from, to, lines[line], -edge * step);
                    }
                }
            for (int v = 0; v < count; ++v) {
                const Sweep s(g, views[first + v]);
                float* row = projections + ((int64)(first + v) * g.rows + z) * g.columns;
                for (int c = 0; c < g.columns; ++c)
                    row[c] = s.amplitude * rows[v][s.mirrored ? g.columns - 1 - c : c];
            }
        }
    }
}

void adjoint_sweeps(const Layout& g, const View* views, const float* projections, float* volume,
                    int threads) {
    const Plane plane(g);
    const Lines rows(g.views, g.columns);
#pragma omp parallel num_threads(threads)
    for (int z = 0; z < g.rows; ++z) {
#pragma omp for
        for (int v = 0; v < g.views; ++v) {
            const Sweep s(g, views[v]);
            const float* row = projections + ((int64)v * g.rows + z) * g.columns;
            const float gain = s.amplitude * s.per_voxel;
            for (int c = 0; c < g.columns; ++c)
                rows[v][c] = gain * row[s.mirrored ? g.columns - 1 - c : c];
        }
#pragma omp for schedule(dynamic)
        for (int top = 0; top < std::max(g.nx, g.ny); top += LINE_BLOCK)
            for (int v = 0; v < g.views; ++v) {
                const Sweep s(g, views[v]);
                const double inverse = 1 / s.per_voxel;
                const Means means(s.per_voxel);
                const Lines& lines = plane.lines[s.along_x];
                for (int line = top; line < std::min(top + LINE_BLOCK, lines.count); ++line) {
                    const auto span = plane.spans[s.along_x][line];
                    const double edge = s.start + line * s.per_line;
                    const int from = clamped(-edge * inverse, span.first, span.end);
                    const int to = clamped((g.columns - edge) * inverse + 1, span.first, span.end);
                    if (from < to) means.add(lines[line], from, to, rows[v], edge);
                }
            }
        plane.each_voxel(g, z,
                         [&](int64 at, float& a, float& b) { volume[at] += a + b, a = b = 0; });
    }
}
