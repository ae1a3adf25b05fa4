// The special functions that CuPy lacks, gets wrong, or would take many launches to make.
// incomplete.py and special.py explain the methods. The constants in capitals come from there.

#define INFINITE __longlong_as_double(0x7ff0000000000000LL)
#define TAU 6.283185307179586

// log Γ(a) − a log a + a.
__device__ double stirling_rest(double a) {
    if (!(a > STIRLING_FROM)) return lgamma(a) - a * log(a) + a;
    double series = 0;
    for (int k = STIRLING_TERMS - 1; k >= 0; k--) series = STIRLING[k] + series / (a * a);
    return series / a + log(TAU / a) / 2;
}

// log(x/a), even where the ratio is out of range.
__device__ double log_ratio(double x, double a) {
    double exact = log(x / a);
    return fabs(exact) < 700 ? exact : log(x) - log(a);
}

// log(1 + x/a), likewise.
__device__ double log1p_ratio(double x, double a) {
    return x / a < INFINITE ? log1p(x / a) : log(x) - log(a);
}

// a log(x/a) − gap, for gap = x − a.
__device__ double shortfall(double a, double x, double gap) {
    if (!(fabs(gap) < a / 4)) return a * log_ratio(x, a) - gap;
    double ratio = gap / (a + x), series = 0;
    for (int k = 19; k > 1; k -= 2) series = ratio * ratio * (1.0 / k + series);
    return ratio * (2 * a * series - gap);
}

__device__ double log_beta(double a, double b) {
    double rests = stirling_rest(a) + stirling_rest(b) - stirling_rest(a + b);
    return rests - a * log1p_ratio(b, a) - b * log1p_ratio(a, b);
}

__device__ double log_gamma_kernel(double a, double x) {
    return shortfall(a, x, x - a) - stirling_rest(a);
}

__device__ double log_beta_kernel(double a, double b, double x, double rest) {
    if (a + b <= SMALL_SHAPE) return a * log(x) + b * log(rest) - log_beta(a, b);
    double gap = b * x - a * rest, rests = stirling_rest(a) + stirling_rest(b);
    double falls = shortfall(a, (a + b) * x, gap) + shortfall(b, (a + b) * rest, -gap);
    return falls + (stirling_rest(a + b) - rests);
}

// log(x^a Γ(b + a)/Γ(b)), with an error in proportion to a.
__device__ double log_gamma_rise(double b, double a, double x) {
    double far = b + STIRLING_FROM, growth = log1p(a / far), power = 1 / far;
    double sum = (far - 0.5) * growth + a * (log((far + a) * x) - 1);
    for (int k = 0; k < STIRLING_TERMS; k++, power /= far * far)
        sum += STIRLING[k] * power * expm1(-(2 * k + 1) * growth);
    for (int j = 0; j < STIRLING_FROM; j++) sum -= log1p(a / (b + j));
    return sum;
}

// Once an integrand has fallen by this much in its log, the rest of it is below rounding.
#define NEGLIGIBLE -45

// The log of the integral of t^(a − 1) f(t) up to x, over x^a Γ(a), where f(t) is exp(−t) for a
// gamma, and (1 − t)^(b − 1) for a beta.
__device__ double log_near_zero(bool beta, double a, double b, double x) {
    double sum = 0;
    for (int i = 0; -NODES[i] > NEGLIGIBLE; i++) {
        double t = x * exp(-NODES[i]);
        sum += WEIGHTS[i] * exp(-a * NODES[i]) * expm1(beta ? (b - 1) * log1p(-t) : -t);
    }
    return log1p(a * sum) - log_gamma_rise(1, a, 1);
}

// The log of a tail, and which it is.
struct Side {
    double log;
    bool upper;
};

__device__ double tail_of(Side side, bool upper) {
    return side.upper == upper ? exp(side.log) : 0.0 - expm1(side.log);
}

__device__ double log_tail_of(Side side, bool upper) {
    return side.upper == upper ? side.log : log(-expm1(side.log));
}

__device__ Side gamma_side(double a, double x) {
    if (!(x > 0 && x < INFINITE)) return {x == x ? -INFINITE : x, x > 0};
    bool upper = x >= a && x >= UPPER_FROM;
    if (a < TINY_SHAPE && !upper) return {log_near_zero(false, a, 0, x) + a * log(x), false};
    double width = 1 / (fabs(x - a) + sqrt(x)), sum = 0, exponent = 0;
    for (int i = 0; i < NODE_COUNT && exponent > NEGLIGIBLE; i++) {
        double u = (upper ? width : -width) * NODES[i];
        exponent = a * u - x * expm1(u);
        sum += WEIGHTS[i] * exp(exponent);
    }
    return {log_gamma_kernel(a, x) + log(width * sum), upper};
}

__device__ double log_lower_beta(double a, double b, double x, double rest) {
    if (a < TINY_SHAPE) return log_near_zero(true, a, b, x) + log_gamma_rise(b, a, x);
    double width = 1 / (fabs(a * rest - b * x) + sqrt((a + b) * x * rest)), sum = 0, exponent = 0;
    for (int i = 0; i < NODE_COUNT && exponent > NEGLIGIBLE; i++) {
        double u = width * NODES[i];
        bool flip = x > 0.5 && u < 30;
        double step = flip ? u : -u, drop = (flip ? rest : x) * expm1(step);
        double fall = drop > -0.5 ? log1p(drop) : log(rest + x * exp(-u));
        exponent = (flip ? b : a) * step - (a + b) * fall;
        sum += WEIGHTS[i] * exp(exponent);
    }
    return log_beta_kernel(a, b, x, rest) + log(width * sum);
}

__device__ Side beta_side(double a, double b, double x, double rest) {
    if (!(x > 0 && rest > 0)) return {x == x ? -INFINITE : x, x > 0};
    bool upper = x * (b + 1) > rest * (a + 1);
    double log = log_lower_beta(upper ? b : a, upper ? a : b, upper ? rest : x, upper ? x : rest);
    return {log, upper};
}

// Newton's method over log x. The log of a tail is concave there, so that after one step the root
// is approached from one side.
__device__ double gamma_quantile(double a, double below, double above) {
    bool upper = above < below;
    double level = upper ? above : below, target = log(level);
    if (!(level > 0 && a > 0)) return level == 0 ? (upper ? HUGE_ROOT : TINY_ROOT) : a + target;
    // gammainc(a, x) ≤ x^a/Γ(a + 1), and Chernoff's bound on the other side.
    double low = exp(((upper ? log1p(-above) : target) + lgamma(a + 1)) / a);
    double high = fmin(2 * (a - log(above)), HUGE_ROOT);
    // Wilson and Hilferty's cube is the start.
    double root = 1 - 1 / (9 * a) + (upper ? -1 : 1) * normcdfinv(level) / (3 * sqrt(a));
    double x = fmin(fmax(fmax(a * root * root * root, a < 1e6 ? low : 0), TINY_ROOT), high);
    for (int turn = 0; turn < 200; turn++) {
        double tail = log_tail_of(gamma_side(a, x), upper), gap = tail - target;
        double step = (upper ? gap : -gap) * exp(tail - log_gamma_kernel(a, x)), last = x;
        x = fmin(fmax(fmax(x * exp(step), low / 2), TINY_ROOT), high);
        if (fabs(x - last) <= 4e-16 * x || (fabs(gap) < 1e-9 && fabs(step) < 1e-8)) break;
    }
    return x;
}
