// The data term D(u) of one ray, and ADMM's step for it.
//
// A ray has the reading z, the blank I0 and the line integral u, so its mean is y = I0 exp(-u).
// With a spectrum or a background, `beam_terms` puts another u in its place.
// Each likelihood gives D and its first two derivatives with respect to u.
#pragma once

struct Noise {
    float variance;  // of the electronic noise
    float epsilon;   // PWLS: readings are raised to this before the logarithm
};

template <class T> struct Terms {
    T value, slope, curvature;
};

struct Pwls {
    template <class T> static FORMULA Terms<T> terms(T u, T z, T blank, Noise noise) {
        const T clipped = greater(z, noise.epsilon);
        const T weight = clipped * clipped * reciprocal(clipped + noise.variance);
        const T error = u - logarithm(blank * reciprocal(clipped));
        return {0.5f * weight * error * error, weight * error, weight};
    }
};

struct ShiftedPoisson {
    template <class T> static FORMULA Terms<T> terms(T u, T z, T blank, Noise noise) {
        const T y = greater(blank * exponential(-u), 1e-12f), shifted = y + noise.variance;
        const T clipped = greater(z, -noise.variance), share = y * reciprocal(shifted);
        const T reading = clipped + noise.variance, slope = share * (clipped - y);
        return {shifted - reading * logarithm(shifted), slope, share * share * reading - slope};
    }
};

struct MixedPoissonGaussian {
    template <class T> static FORMULA Terms<T> terms(T u, T z, T blank, Noise noise) {
        const T y = blank * exponential(-u), variance = y + noise.variance;
        const T precision = reciprocal(variance), share = y * precision;
        const T score = (z - y) * precision;
        const T slope = y * score * (1.0f + 0.5f * score) - 0.5f * share;
        const T curvature =
            y * share * (1.0f + score) * (1.0f + score) - 0.5f * share * share - slope;
        return {0.5f * ((z - y) * score + logarithm(variance)), slope, curvature};
    }
};

// ln(k!) - k ln(k) + k, by Stirling's series; its error at k = 1 is 3e-4.
template <class T> FORMULA T stirling_remainder(T k) {
    const T n = greater(k, 1.0f), inverse = reciprocal(n), square = inverse * inverse;
    const T series = inverse * (1.0f / 12 - square * (1.0f / 360 - square * (1.0f / 1260)));
    const T remainder = 0.5f * logarithm(6.28318531f * n) + series;
    return k < 1.5f ? k : remainder;
}

// D = -ln sum over k of Poisson(k; y) Normal(z - k; variance). With the moments of k given z,
// D' = E[k] - y and D'' = y - Var[k].
struct Exact {
    static constexpr float POISSON_BELOW = 0.01f * 0.01f, SUM_BELOW = 3.0f * 3.0f;

    template <class T> static FORMULA Terms<T> terms(T u, T z, T blank, Noise noise) {
        const T y = greater(blank * exponential(-u), 1e-12f);
        if (noise.variance < POISSON_BELOW) {
            const T k = greater(z, 0.0f);
            return {deviance(k, y), k - y, y};
        }
        const T tilt = saddle(y, z, noise.variance);
        return noise.variance < SUM_BELOW ? by_summation(y, z, noise.variance, tilt)
                                          : by_saddle_point(y, z, noise.variance, tilt);
    }

    template <class T> static FORMULA T deviance(T k, T y) {
        return k * logarithm(greater(k, 1e-12f) * reciprocal(y)) - (k - y);
    }

    // The root s of y exp(s) + variance s = z. The left side is convex, so Newton's method
    // descends to the root from any upper bound; these two are tight where each term rules.
    template <class T> static FORMULA T saddle(T y, T z, float variance) {
        const T log_y = logarithm(y), rhs = z + variance * log_y;
        T s =
            lesser((z - y) * reciprocal(y + variance), logarithm(greater(rhs, variance)) - log_y);
        for (int step = 0; step < 5; ++step) {
            const T m = y * exponential(s);
            s = s - (m + variance * s - z) * reciprocal(m + variance);
        }
        return s;
    }

    template <class T> static FORMULA Terms<T> by_saddle_point(T y, T z, float variance, T s) {
        const T m = y * exponential(s), precision = reciprocal(m + variance);
        const T spread = m * variance * precision;
        const T excess = m > variance ? (z - y) - variance * s : m - y;  // m - y, to full precision
        return {s * z - excess - 0.5f * variance * s * s +
                    0.5f * logarithm(6.28318531f * (m + variance)),
                excess - 0.5f * spread * precision,
                y - spread +
                    0.5f * spread * variance * (variance - m) * precision * precision * precision};
    }

    // The terms within five deviations of the likeliest k, each from the one before.
    template <class T> static FORMULA Terms<T> by_summation(T y, T z, float variance, T s) {
        const float precision = 1.0f / variance;
        const T log_y = logarithm(y), below = round_down(greater(z - variance * s, 0.0f));
        const T rise = log_y - logarithm(below + 1.0f) + (z - below - 0.5f) * precision;
        const T peak = rise > 0.0f ? below + 1.0f : below;
        T total = constant<T>(1.0f), first = constant<T>(0.0f), second = first;
        T up = first, down = first;  // logarithms of the terms, relative to the peak's
        const int reach = 2 + (int)(5.0f * sqrtf(variance));
        for (int n = 1; n <= reach; ++n) {
            const T above = peak + (float)n, under = peak - (float)n;
            up = up + log_y - logarithm(above) + (z - above + 0.5f) * precision;
            down = down - log_y + logarithm(greater(under + 1.0f, 1.0f)) -
                   (z - under - 0.5f) * precision;
            const T high = exponential(up),
                    low = under < 0.0f ? constant<T>(0.0f) : exponential(down);
            total = total + high + low;
            first = first + (high - low) * (float)n;
            second = second + (high + low) * (float)(n * n);
        }
        const T mean = first * reciprocal(total);
        const T value = deviance(peak, y) + stirling_remainder(peak) - logarithm(total) +
                        0.5f * ((z - peak) * (z - peak) * precision + logf(6.28318531f * variance));
        return {value, (peak - y) + mean, y - (second * reciprocal(total) - mean * mean)};
    }
};

// Each name makes the kernels update_rays_<name> and ray_terms_<name>.
#define FOR_EACH_LIKELIHOOD(X) \
    X(pwls, Pwls) X(sp, ShiftedPoisson) X(mpg, MixedPoissonGaussian) X(exact, Exact)

// The mean is I0 exp(-f(u)) + background, where exp(-f) adds up weight exp(-attenuation u) over the
// lines of a spectrum. Below zero f goes on with its slope at zero, and with no lines f(u) = u.
template <class T> struct Beam {
    int lines;
    const float* spectrum;  // the weights, then the attenuations
    // If each column has weights of its own: the first line's from this ray's column on, or null.
    const float* column_weights;
    int line_stride;
    bool has_background;
    T background;
};

// Any likelihood's terms for that mean: those at g(u) = -ln(mean / I0), by the chain rule.
template <class Likelihood, class T>
FORMULA Terms<T> beam_terms(T u, T z, T blank, Noise noise, const Beam<T>& beam) {
    const bool plain = !beam.lines && !beam.has_background;
    T g = u, slope = constant<T>(1.0f), bend = constant<T>(0.0f);
    if (!plain) {
        T sums[3] = {bend, bend, bend};
        for (int k = 0; k < beam.lines; ++k) {
            const float attenuation = beam.spectrum[beam.lines + k];
            const T weight = beam.column_weights ? fetch(beam.column_weights + k * beam.line_stride,
                                                         0, beam.line_stride)
                                                 : constant<T>(beam.spectrum[k]);
            const T passed = weight * exponential(-attenuation * greater(u, 0.0f));
            sums[0] = sums[0] + passed, sums[1] = sums[1] + attenuation * passed;
            sums[2] = sums[2] + attenuation * attenuation * passed;
        }
        const T rate = beam.lines ? sums[1] : slope;
        // The moments of the attenuation.
        T mean = exponential(-rate * u), first = rate * mean, second = rate * first;
        if (beam.lines) {
            mean = u > 0.0f ? sums[0] : mean, first = u > 0.0f ? sums[1] : first;
            second = u > 0.0f ? sums[2] : second;
        }
        mean = greater(mean + beam.background * reciprocal(blank), 1e-36f);
        const T inverse = reciprocal(mean);
        g = -logarithm(mean), slope = first * inverse, bend = slope * slope - second * inverse;
    }
    const Terms<T> d = Likelihood::terms(g, z, blank, noise);
    if (plain) return d;
    return {d.value, d.slope * slope, d.curvature * slope * slope + d.slope * bend};
}

constexpr float LONGEST_SHIFT = 5.0f;

// The change in a ray's multiplier b: ADMM minimises share D(u) - b u + mu / 2 (u - projection)^2
// over u, and adds mu (projection - u) to b. A reading of NaN has no weight. `share` is 1 unless
// the reading's weight (z - background)^2 / (z + variance) exceeds most_weight, and then cuts it to
// that.
//
// With steps = 1 this takes one Newton step from the projection, which is where u ends up as
// ADMM converges. Counting negative curvature as none keeps that step stable where D is concave,
// and LONGEST_SHIFT keeps a reading far brighter than the projection from throwing x off.
// More steps solve the problem: each is bounded, and bisects if it would leave the bracket.
template <class Likelihood, class T>
FORMULA T multiplier_change(T projection, T b, T mu, T z, T blank, Noise noise, const Beam<T>& beam,
                            float most_weight, int steps) {
    const T zero = constant<T>(0.0f);
    const T reading = z == z ? z : zero, photons = greater(reading, 1.0f);
    const T direct = greater(reading - beam.background, 1.0f);
    const T weight = direct * direct * reciprocal(photons + noise.variance);
    const T share = weight > most_weight ? most_weight * reciprocal(weight) : constant<T>(1.0f);
    T shift = zero, low = constant<T>(-1e4f), high = constant<T>(1e4f);
    mu = greater(mu, 1e-20f);
    for (int step = 0; step < steps; ++step) {
        const Terms<T> d = beam_terms<Likelihood>(projection + shift, reading, blank, noise, beam);
        const T slope = share * d.slope - b + mu * shift, curvature = share * d.curvature;
        if (steps == 1) {
            shift = -slope * reciprocal(greater(curvature, 0.0f) + mu);
            shift = lesser(greater(shift, -LONGEST_SHIFT), LONGEST_SHIFT);
            break;
        }
        low = slope < 0.0f ? shift : low;
        high = slope > 0.0f ? shift : high;
        const T newton = -slope * reciprocal(greater(curvature + mu, 0.1f * mu));
        const float bound = 1.0f + (float)step;
        T next = shift + lesser(greater(newton, -bound), bound);
        next = lesser(next - low, high - next) < 0.0f ? 0.5f * (low + high) : next;
        const T moved = magnitude(next - shift);
        shift = next;
        if (!any_lane(moved > 1e-5f)) break;
    }
    return z == z ? -mu * shift : zero;
}

// D and its derivatives, with zeros for a reading of NaN.
template <class Likelihood, class T>
FORMULA Terms<T> weighted_terms(T u, T z, T blank, Noise noise) {
    const T zero = constant<T>(0.0f);
    const Terms<T> d = Likelihood::terms(u, z == z ? z : zero, blank, noise);
    return {z == z ? d.value : zero, z == z ? d.slope : zero, z == z ? d.curvature : zero};
}
