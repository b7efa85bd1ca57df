// Greedy search's score of every candidate for a row, from one eigendecomposition. placement/greedy.py derives the
// secular equation.

constexpr double POLE_MARGIN = 1e-14;  // iterates stay this share of the gap away from both poles
constexpr double LAST_STEP = 1e-6;     // convergence is quadratic, so the step after one this small would be rounding
constexpr int MOST_SECULAR_STEPS = 40;

struct PoleSum {
    Vector<double> value, slope;
};

// Σ weight / (pole − x) and its derivative, for a vector of candidates. Division is the slow step, so two poles share
// one.
INLINE PoleSum sum_over_poles(const double* poles, Range own, Matrix<const double> weights, Vector<double> x) {
    PoleSum sum = {};
    auto add = [&](Index i, const Vector<double>& inverse) {
        const Vector<double> term = load<double>(weights.row(i)) * inverse;
        sum.value += term;
        sum.slope += term * inverse;
    };
    Index i = own.first;
    for (; i + 1 < own.end(); i += 2) {
        const Vector<double> a = poles[i] - x, b = poles[i + 1] - x, shared = 1 / (a * b);
        add(i, shared * b);
        add(i + 1, shared * a);
    }
    if (i < own.end()) add(i, 1 / (poles[i] - x));
    return sum;
}

// How far below 0 the root between poles[split − 1] = 0 and poles[split] = −1 is. Each step replaces the poles on
// either side by the nearest one plus a constant, matching value and slope, and solves that quadratic (Li's "middle
// way").
INLINE Vector<double> depth_of_root(const double* poles, Index split, Matrix<const double> weights) {
    Vector<double> depth = Vector<double>{} + 0.5;
    for (int step = 0; step < MOST_SECULAR_STEPS; ++step) {
        const Vector<double> up = depth, down = 1 - depth;
        const PoleSum above = sum_over_poles(poles, {0, split}, weights, -up);
        const PoleSum below = sum_over_poles(poles, {split, weights.rows - split}, weights, -up);
        const Vector<double> a = above.slope * up * up, b = below.slope * down * down;
        const Vector<double> constant = above.value - above.slope * up + below.value + below.slope * down;
        const Vector<double> linear = a + b - constant;  // constant + a / t − b / (1 − t) = 0
        Vector<double> root = linear * linear + 4 * constant * a;
        root = root > 0 ? root : 0;
        for (int lane = 0; lane < LANES<double>; ++lane) root[lane] = std::sqrt(root[lane]);
        depth = (linear > 0 ? 2 * a : root - linear) / (linear > 0 ? linear + root : 2 * constant);
        depth = depth > POLE_MARGIN ? depth : POLE_MARGIN;
        depth = depth < 1 - POLE_MARGIN ? depth : 1 - POLE_MARGIN;
        if (sum_of_lanes((depth - up) * (depth - up)) <= LAST_STEP * LAST_STEP) break;
    }
    return depth;
}

// out[c] = Σ (λ − μ) over the top `rank` roots μ for candidate c. The rows of Z are the eigenvectors of the descending
// λ.
inline void shortfalls(const double* values, Matrix<const double> Z, Index rank, double* out) {
    const Index size = Z.rows, m = size - 1;
    const Scratch<double> weights(size, 2 * m);
    const auto totals = Scratch<double>::zeros(1, 2 * m);
    for (Index i = 0; i < size; ++i) {
        std::fill_n(weights.row(i), weights.row_step, 1.0);
        for (Index j = 0; j < m; ++j) {
            weights(i, j) = std::pow(Z(i, m) - Z(i, j), 2);
            weights(i, m + j) = std::pow(Z(i, m) + Z(i, j), 2);
        }
    }
    std::vector<double> poles(size);
    for (Index upper = 0; upper < std::min(rank, m); ++upper) {
        const double gap = values[upper] - values[upper + 1];
        if (!(gap > POLE_MARGIN * std::abs(values[0]))) continue;
        for (Index i = 0; i < size; ++i) poles[i] = (values[i] - values[upper]) / gap;
        for (Index c = 0; c < 2 * m; c += LANES<double>) {
            const Vector<double> depth =
                depth_of_root(poles.data(), upper + 1, weights.block({0, size}, {c, LANES<double>}));
            store(totals.data + c, load<double>(totals.data + c) + gap * depth);
        }
    }
    std::copy_n(totals.data, 2 * m, out);
}

// out gets the shortfalls of a row's 2m candidates, and last the energy that they fall short of. `plain` and `weighted`
// are the Gram matrices of the m bins and some rows. A pencil that cannot be solved leaves `out` as it is.
inline void score_row(Matrix<const double> plain, Matrix<const double> weighted, const double* bin_energies, Index m,
                      Index row, Index rank, double ridge, double* out) {
    const Index size = m + 1;
    const Scratch<double> B(size, size), G(size, size), product(size, size), inverse(size, size), vectors(size, size);
    for (Index i = 0; i < size; ++i) {
        for (Index j = 0; j < size; ++j) {
            B(i, j) = plain(i < m ? i : row, j < m ? j : row);
            G(i, j) = weighted(i < m ? i : row, j < m ? j : row);
        }
        B(i, i) += ridge * (plain(row, row) + (i < m ? bin_energies[i] : 0));
    }
    if (cholesky(B, 0, 0, product, inverse) == INFINITE) return;
    multiply<double>(G, inverse, product);
    multiply<double>(inverse.transposed(), product, G);
    for (Index i = 0; i < size; ++i) {
        for (Index j = 0; j < i; ++j) G(i, j) = G(j, i) = (G(i, j) + G(j, i)) / 2;
    }
    std::vector<double> values(size, std::nan(""));
    eigenpairs<double>(G, values.data(), size, vectors, 1);  // vectors that have not quite converged will do
    if (std::isnan(values[0])) return;
    multiply<double>(vectors, inverse.transposed(), product);
    shortfalls(values.data(), product, rank, out);
    out[2 * m] = std::accumulate(values.begin(), values.begin() + std::min(rank, size), 0.0);
}
