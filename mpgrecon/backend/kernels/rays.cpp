// The per-ray kernels on the CPU. Arrays hold `views` frames of `pixels` rays; the blank has
// one frame for all (blank_stride = 0) or one for each.
#include "simd.h"

#include "likelihoods.h"

namespace {

template <class Body> void each_vector(int views, int64 pixels, int threads, Body body) {
#pragma omp parallel for num_threads(threads) if (views * pixels > 20000)
    for (int view = 0; view < views; ++view)
        for (int64 pixel = 0; pixel < pixels; pixel += LANES) body(view, pixel);
}

template <class Likelihood>
void update_rays(int views, int64 pixels, int64 blank_stride, Noise noise, int steps, const float* counts,
                 const float* blank, const float* mu, float* multipliers, float* rays, int threads) {
    each_vector(views, pixels, threads, [=](int view, int64 pixel) {
        const int64 frame = view * pixels;
        const floats b = load_within(multipliers + frame, pixel, pixels);
        const floats change = multiplier_change<Likelihood>(
            load_within(rays + frame, pixel, pixels), b, load_within(mu + frame, pixel, pixels),
            load_within(counts + frame, pixel, pixels),
            load_within(blank + view * blank_stride, pixel, pixels), noise, steps);
        store_within(multipliers + frame, pixel, pixels, b + change);
        store_within(rays + frame, pixel, pixels, change);
    });
}

template <class Likelihood>
void ray_terms(int views, int64 pixels, int64 blank_stride, Noise noise, const float* counts,
               const float* blank, const float* rays, float* terms, int threads) {
    each_vector(views, pixels, threads, [=](int view, int64 pixel) {
        const int64 frame = view * pixels, size = views * pixels;
        const Terms<floats> d = weighted_terms<Likelihood>(
            load_within(rays + frame, pixel, pixels), load_within(counts + frame, pixel, pixels),
            load_within(blank + view * blank_stride, pixel, pixels), noise);
        store_within(terms + frame, pixel, pixels, d.value);
        store_within(terms + size + frame, pixel, pixels, d.slope);
        store_within(terms + 2 * size + frame, pixel, pixels, d.curvature);
    });
}

}  // namespace

// update_rays: `rays` holds the projections on entry and the multipliers' change on return.
// ray_terms: `terms` takes the values, then the slopes, then the curvatures.
#define KERNELS(name, Likelihood)                                                                      \
    EXPORT void update_rays_##name(int views, int64 pixels, int64 blank_stride, float variance,        \
                                   float epsilon, int steps, const float* counts, const float* blank,  \
                                   const float* mu, float* multipliers, float* rays, int threads) {    \
        update_rays<Likelihood>(views, pixels, blank_stride, {variance, epsilon}, steps, counts, blank, \
                                mu, multipliers, rays, threads);                                       \
    }                                                                                                  \
    EXPORT void ray_terms_##name(int views, int64 pixels, int64 blank_stride, float variance,          \
                                 float epsilon, const float* counts, const float* blank,               \
                                 const float* rays, float* terms, int threads) {                       \
        ray_terms<Likelihood>(views, pixels, blank_stride, {variance, epsilon}, counts, blank, rays,   \
                              terms, threads);                                                         \
    }
FOR_EACH_LIKELIHOOD(KERNELS)
