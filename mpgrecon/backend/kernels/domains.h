// Domain decomposition of a forward projection, among threads.
//
// A thread that owned whole views would read the whole volume for them, and on a large node there
// are more threads than a subset has views. So the plane is cut into domains, and a task projects
// one domain in some views. A view is the sum of its domains' shadows, added in the order of
// the domains. Neither they nor that order depend on the threads, so the bits do not either.
#pragma once

#include <atomic>
#include <memory>
#include <mutex>

#include "tiles.h"

// A stretch of each line of a panel, in floats.
struct Span {
    int first = 0, end = 0;
    void include(int from, int to) {
        first = end ? std::min(first, from) : from, end = std::max(end, to);
    }
    int size() const { return end - first; }
};

// Some consecutive views.
struct Views {
    int first, count;
};

struct Task {
    Views views;
    Views family;  // holds `views`, and is the same for any number of threads
    const Corner *tiles, *end;
};

// At least `size` zeros, which must be zeros again when the last pointer to them goes. A thread
// keeps them for its next tasks: fresh pages for each would cost a third as much as the projection.
inline std::shared_ptr<const Buffer> borrow_zeros(int64 size) {
    struct Kept {
        int64 size;
        std::shared_ptr<const Buffer> zeros;
    };
    thread_local std::vector<Kept> pool;
    Kept* unused = nullptr;
    for (Kept& kept : pool) {
        if (kept.zeros.use_count() > 1) continue;
        // Another thread may have been the last to write to it.
        std::atomic_thread_fence(std::memory_order_acquire);
        if (kept.size >= size) return kept.zeros;
        unused = &kept;
    }
    if (!unused) unused = &pool.emplace_back();
    *unused = {size, std::make_shared<const Buffer>(size)};
    return unused->zeros;
}

// One domain's shadows in a task's views: zero outside each view's span.
struct PartialSums {
    const std::shared_ptr<const Buffer> memory;
    const Panels panels;
    std::vector<Span> spans;
    PartialSums(int lines, int64 stride, int views)
        : memory(borrow_zeros(lines * stride * views)),
          panels{memory->data(), lines, stride},
          spans(views) {}
};

// to += from, and from = 0.
inline void move_add(const Strips from, const Strips to, int lines, int size) {
    for (int line = 0; line < lines; ++line) {
        float* __restrict source = from[line], * __restrict target = to[line];
        for (int n = 0; n < size; ++n) target[n] += source[n], source[n] = 0;
    }
}

// Adds the domains' shadows in some views to their panels. No thread waits for its turn: a
// shadow that comes early is parked, and added by the thread that brings the one before it.
class OrderedSum {
  public:
    void reset(Views own, int domains) { views = own, next = 0, parked.resize(domains); }
    Views views;

    void add(int domain, PartialSums& partial, const Panels& panels) {
        std::unique_ptr<Parked> early;
        if (domain != next) early = park(partial);
        const std::lock_guard<std::mutex> guard(mutex);
        if (early) {
            parked[domain] = std::move(early);
        } else {
            for (int v = 0; v < views.count; ++v)
                add_view(partial.panels[v].from(partial.spans[v].first), partial.spans[v], panels,
                         v);
            ++next;
        }
        for (; next < (int)parked.size() && parked[next]; parked[next++].reset())
            for (int v = 0; v < views.count; ++v)
                add_view(parked[next]->panels[v], parked[next]->spans[v], panels, v);
    }

  private:
    typedef PartialSums Parked;  // whose lines start at their spans

    std::unique_ptr<Parked> park(const PartialSums& partial) const {
        int widest = 0;
        for (int v = 0; v < views.count; ++v) widest = std::max(widest, partial.spans[v].size());
        auto copy = std::make_unique<Parked>(partial.panels.lines, widest, views.count);
        for (int v = 0; v < views.count; ++v) {
            const Span span = copy->spans[v] = partial.spans[v];
            move_add(partial.panels[v].from(span.first), copy->panels[v], copy->panels.lines,
                 span.size());
        }
        return copy;
    }
    void add_view(const Strips shadow, Span span, const Panels& panels, int v) const {
        move_add(shadow, panels[views.first + v].from(span.first), panels.lines, span.size());
    }

    std::mutex mutex;
    std::atomic<int> next;
    std::vector<std::unique_ptr<Parked>> parked;
};

class Domains {
    // A task reads its tiles once for all its views, which costs about as much as two of them.
    static constexpr int MOST_VIEWS = 48, LEAST_VIEWS = 10;
    // Adding a domain's shadow costs as much as projecting a few tiles.
    static constexpr int MOST_DOMAINS = 32, LEAST_TILES = 48;
    static constexpr int TASKS_PER_THREAD = 4;

    const std::vector<Corner> corners;
    const int views, families, domains, family_size, parts, task_size;
    const Panels panels;
    std::vector<OrderedSum> sums;

    // A power of two, which the usual numbers of threads divide.
    static int domains_of(int tiles) {
        int count = 1;
        while (count < MOST_DOMAINS && 2 * count * LEAST_TILES <= tiles) count *= 2;
        return count;
    }

    // Tasks of fewer than LEAST_VIEWS waste work, but less than idle threads would.
    int parts_of_a_family(int threads) const {
        const int busy = ceiling(threads, families * domains);
        const int balanced = ceiling(TASKS_PER_THREAD * threads, families * domains);
        return std::min(family_size, std::max(busy, std::min(balanced, family_size / LEAST_VIEWS)));
    }

  public:
    // A view's panel has `lines` lines of `stride` floats.
    Domains(std::vector<Corner> tiles, int views, int lines, int64 stride, int threads)
        : corners(std::move(tiles)),
          views(views),
          families(views > MOST_VIEWS ? 2 : 1),
          domains(domains_of(corners.size())),
          family_size(ceiling(views, families * ceiling(views, families * MOST_VIEWS))),
          parts(parts_of_a_family(threads)),
          task_size(ceiling(family_size, parts)),
          panels{scratch(lines * stride * families * family_size), lines, stride},
          sums(families * parts) {}

    PartialSums partial() const { return PartialSums(panels.lines, panels.stride, task_size); }

    // Every thread of a parallel region calls this, with a partial of its own. project(task) adds
    // the task's view v to partial.panels[v] and widens partial.spans[v] to hold it. finish(view,
    // panel) then takes each whole view.
    template <class Project, class Finish>
    void run(PartialSums& partial, Project project, Finish finish) {
        for (int first = 0; first < views; first += families * family_size) {
            const int count = std::min(families * family_size, views - first), sets = sums.size();
            const auto family = [&](int set) {
                const int from = set / parts * family_size;
                return Views{first + from, std::min(family_size, count - from)};
            };
#pragma omp for nowait
            for (int v = 0; v < count; ++v) std::fill(panels[v].data, panels[v + 1].data, 0.0f);
#pragma omp for
            for (int set = 0; set < sets; ++set) {
                const Views all = family(set);
                const int from = all.count * (set % parts) / parts;
                const int to = all.count * (set % parts + 1) / parts;
                sums[set].reset({all.first - first + from, to - from}, domains);
            }
#pragma omp for schedule(dynamic)
            for (int n = 0; n < domains * sets; ++n) {
                const int domain = n / sets;
                OrderedSum& sum = sums[n % sets];
                if (sum.views.count <= 0) continue;
                std::fill(partial.spans.begin(), partial.spans.end(), Span{});
                project(Task{{first + sum.views.first, sum.views.count},
                             family(n % sets),
                             corners.data() + corners.size() * domain / domains,
                             corners.data() + corners.size() * (domain + 1) / domains});
                sum.add(domain, partial, panels);
            }
#pragma omp for
            for (int v = 0; v < count; ++v) finish(first + v, panels[v]);
        }
    }
};
