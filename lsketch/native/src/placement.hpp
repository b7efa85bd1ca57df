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

// Refinement's inner loops. placement/refine.py names the terms.

// Each entry of each of b rows in turn takes the bin and value that the quadratic model of T matrices likes best, among
// the bins that the row's other entries leave. The matrices' P (k, m), W (m, m), products (b, k + b) and changes (b, k)
// are stacked.
inline void move_rows(Matrix<const float> P, Matrix<const float> W, Matrix<float> products, const std::int64_t* order,
                      Index b, const std::int64_t* starts, std::int64_t* positions, float* values, float damping,
                      float max_value, Matrix<float> changes) {
    const Index m = P.columns, k = changes.columns, count = W.rows / m;
    const Scratch<float> diagonals(count, m);
    for (Index at = 0; at < W.rows; ++at) diagonals(at / m, at % m) = W(at, at % m);
    std::vector<float> slope, curvature;

    auto move = [&](Index i, Index e) {
        const Index old_bin = positions[e];
        const float old_value = values[e];
        slope.assign(m, 0);  // towards each bin, once the entry is taken out of its own
        curvature.assign(m, 0);
        for (Index t = 0; t < count; ++t) {
            const float* own = products.row(t * b + i);
            const float energy = own[k + i] * (1 + damping);
            axpy(curvature.data(), energy, diagonals.row(t), m);
            axpy(slope.data(), energy * old_value, W.row(t * m + old_bin), m);
            for (Index l = 0; l < k; ++l) axpy(slope.data(), own[l], P.row(t * k + l), m);
        }
        for (Index other = starts[i]; other < starts[i + 1]; ++other) {
            if (other != e) curvature[positions[other]] = 0;
        }
        if (!(curvature[old_bin] > 0)) return;

        const float limit = std::max(max_value, std::abs(old_value));
        float best_gain = 0;
        for (Index j = 0; j < m; ++j) {
            if (!(curvature[j] > 0)) continue;
            const float candidate = std::clamp(slope[j] / curvature[j], -limit, limit);
            const float gain = candidate * (2 * slope[j] - candidate * curvature[j]);
            if (gain > best_gain) {
                best_gain = gain;
                positions[e] = j;
                values[e] = candidate;
            }
        }
        for (Index t = 0; t < count; ++t) {
            float* own = products.row(t * b + i);
            for (Index l = 0; l < k; ++l) {
                const float change = values[e] * P(t * k + l, positions[e]) - old_value * P(t * k + l, old_bin);
                changes(t * b + i, l) += change;
                own[l] -= own[k + i] * change;
            }
        }
    };

    fill_zeros(changes);
    for (Index turn = 0; turn < b; ++turn) {
        const Index i = order[turn];
        for (Index e = starts[i]; e < starts[i + 1]; ++e) move(i, e);
        for (Index t = 0; t < count; ++t) {
            const float* change = changes.row(t * b + i);
            for (Index later = turn + 1; later < b; ++later) {
                axpy(products.row(t * b + order[later]), -products(t * b + i, k + order[later]), change, k);
            }
        }
    }
}

// `state` holds E (k, d), and below it the residuals R of the open rows. E takes in those rows' `changes`; then R
// becomes factor · A − images · basis for the next b rows A, and out (b, k + b) = R [E; R]ᵀ.
inline void advance_dense_rows(const Data& A, float factor, Matrix<const float> images, Matrix<const float> basis,
                               Matrix<const float> changes, Matrix<float> state, Matrix<float> out) {
    const Index b = images.rows, k = changes.columns;
    const Range columns = state.all_columns();
    multiply<float>(changes.transposed(), state.block({k, changes.rows}, columns), state.block({0, k}, columns), -1,
                    true);
    const Matrix<float> R = state.block({k, b}, columns);
    const Scratch<float> rows(b, columns.count);
    pack(A, rows);
    for (Index i = 0; i < b; ++i) assign(R.row(i), factor, rows.row(i), columns.count);
    multiply<float>(images, basis, R, -1, true);
    multiply<float>(R, state.block({0, k + b}, columns).transposed(), out);
}

constexpr float LEAST_RESIDUAL = 1e-5f;  // of a row's squared norm

// For a sparse matrix, whose E is kept as E₁ᵀ − Fᵀ Qᵀ so that only E₁ (d, k) meets its rows, and these b of them:
// out (b, k + b) = [A E₁ − images F, A Aᵀ − images imagesᵀ]. A row whose residual is lost in rounding gets zeros.
template <class I>
void open_sparse_rows(Csr<float, I> A, Matrix<const float> images, Matrix<const float> E, Matrix<const float> F,
                      Matrix<float> out) {
    const Index b = A.rows, k = E.columns;
    const Matrix<float> left = out.block({0, b}, {0, k}), right = out.block({0, b}, {k, b});
    std::vector<float> dense_row(A.columns), squared_norms(b);
    fill_zeros(out);
    for (Index i = 0; i < b; ++i) {
        if (A.starts[i] == A.starts[i + 1]) continue;
        for (Index at = A.starts[i]; at < A.starts[i + 1]; ++at) {
            dense_row[A.column(at)] = A.values[at];
            axpy(left.row(i), A.values[at], E.row(A.indices[at]), k);
        }
        for (Index other = 0; other <= i; ++other) {
            float overlap = 0;
            for (Index at = A.starts[other]; at < A.starts[other + 1]; ++at)
                overlap += A.values[at] * dense_row[A.indices[at]];
            right(i, other) = right(other, i) = overlap;
        }
        for (Index at = A.starts[i]; at < A.starts[i + 1]; ++at) dense_row[A.indices[at]] = 0;
        squared_norms[i] = right(i, i);
    }
    multiply<float>(images, F, left, -1, true);
    multiply<float>(images, images.transposed(), right, -1, true);
    for (Index i = 0; i < b; ++i) {
        if (right(i, i) >= LEAST_RESIDUAL * squared_norms[i]) continue;
        std::fill_n(out.row(i), k + b, 0.0f);
        for (Index other = 0; other < b; ++other) right(other, i) = 0;
    }
}

// E₁ −= Aᵀ changes, and F −= imagesᵀ changes.
template <class I>
void close_sparse_rows(Csr<float, I> A, Matrix<const float> images, Matrix<const float> changes, Matrix<float> E,
                       Matrix<float> F) {
    for (Index i = 0; i < A.rows; ++i) {
        for (Index at = A.starts[i]; at < A.starts[i + 1]; ++at) {
            axpy(E.row(A.column(at)), -A.values[at], changes.row(i), E.columns);
        }
    }
    multiply<float>(images.transposed(), changes, F, -1, true);
}
