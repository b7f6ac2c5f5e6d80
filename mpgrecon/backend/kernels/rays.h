// The per-ray kernels of both devices; elementwise.cpp and elementwise.cu supply the loops.
//
// Arrays hold `views` frames of `pixels` rays. The blank has one frame for all
// (blank_stride = 0) or one for each, and so has the background, which may be null. `column_weights`,
// which may be null too, is (lines, columns + WRAPPED_COLUMNS): a vector of rays may span two rows.
#pragma once

constexpr int WRAPPED_COLUMNS = 16;

#define RAY_PARAMETERS int views, int64 pixels, int64 blank_stride, float variance, float epsilon
#define FRAME(array, stride) stream(array + view * (stride), pixel, pixels)

// update_rays: `rays` holds the projections on entry and the multipliers' change on return.
// ray_terms: `terms` takes the values, then the slopes, then the curvatures.
#define RAY_KERNELS(name, Likelihood)                                                              \
    KERNEL(update_rays_##name, RAY_PARAMETERS, float most_weight, float relaxation, int steps,     \
           int lines, const float* spectrum, int columns, const float* column_weights,             \
           int64 background_stride, const float* background, const float* counts,                  \
           const float* blank, const float* mu, float* multipliers, float* rays) {                 \
        FOR_EACH(view, pixel, views, pixels) {                                                     \
            const Real b = FRAME(multipliers, pixels);                                             \
            const float* weights = column_weights ? column_weights + pixel % columns : nullptr;    \
            const Real added = background ? FRAME(background, background_stride) : Real{};         \
            const Beam<Real> beam{                                                                 \
                lines, spectrum, weights, columns + WRAPPED_COLUMNS, background != nullptr, added};\
            const Real change =                                                                    \
                relaxation *                                                                       \
                multiplier_change<Likelihood>(FRAME(rays, pixels), b, FRAME(mu, pixels),           \
                                              FRAME(counts, pixels), FRAME(blank, blank_stride),   \
                                              Noise{variance, epsilon}, beam, most_weight, steps); \
            put(multipliers + view * pixels, pixel, pixels, b + change);                           \
            put(rays + view * pixels, pixel, pixels, change);                                      \
        }                                                                                          \
    }                                                                                              \
    KERNEL(ray_terms_##name, RAY_PARAMETERS, const float* counts, const float* blank,              \
           const float* rays, float* terms) {                                                      \
        FOR_EACH(view, pixel, views, pixels) {                                                     \
            const Terms<Real> d =                                                                  \
                weighted_terms<Likelihood>(FRAME(rays, pixels), FRAME(counts, pixels),             \
                                           FRAME(blank, blank_stride), Noise{variance, epsilon});  \
            put(terms + view * pixels, pixel, pixels, d.value);                                    \
            put(terms + (view + views) * pixels, pixel, pixels, d.slope);                          \
            put(terms + (view + 2 * (int64)views) * pixels, pixel, pixels, d.curvature);           \
        }                                                                                          \
    }

FOR_EACH_LIKELIHOOD(RAY_KERNELS)

// Each frame times one sparse matrix, whose tables are (taps, pixels).
KERNEL(resample_frames, int views, int64 pixels, int64 source_pixels, int taps, const int* indices,
       const float* weights, const float* source, float* target) {
    FOR_EACH(view, pixel, views, pixels) {
        Real sum = constant<Real>(0.0f);
        const float* frame = source + view * source_pixels;
        for (int tap = 0; tap < taps; ++tap)
            sum = sum + fetch(weights + tap * pixels, pixel, pixels) *
                            pick(frame, indices + tap * pixels, pixel, pixels);
        put(target + view * pixels, pixel, pixels, sum);
    }
}

// Row r of each frame takes the source's row r + its shift, interpolated; zero beyond the source.
// With the shifts negated, it is its own transpose.
KERNEL(shift_rows, int views, int64 pixels, int64 source_pixels, int columns, const float* shifts,
       const float* source, float* target) {
    FOR_EACH(view, pixel, views, pixels) {
        const float whole = floorf(shifts[view]);
        const float* frame = source + view * source_pixels;
        const int64 at = pixel + (int64)whole * columns;
        const Real low = fetch(frame, at, source_pixels),
                   high = fetch(frame, at + columns, source_pixels);
        put(target + view * pixels, pixel, pixels, low + (shifts[view] - whole) * (high - low));
    }
}
