// Cholesky factors, and the largest eigenpairs of a symmetric matrix by the methods of LAPACK's sytrd, stebz and stein:
// Householder's reduction, bisection and inverse iteration. torch can only find all eigenpairs, at several times the
// cost.

constexpr double EPSILON = std::numeric_limits<double>::epsilon();
constexpr double INFINITE = std::numeric_limits<double>::infinity();

// The upper triangles R, with RᵀR = G + shift · diag(G), and R⁻¹. Returns the factor by which R⁻¹ magnifies relative
// errors in G; or infinity, with both unfinished, if a pivot is not above the share `least_pivot` of its diagonal
// entry.
inline double cholesky(Matrix<const double> G, double shift, double least_pivot, Matrix<double> R,
                       Matrix<double> inverse) {
    const Index n = G.rows, half = round_up(n, LANES<double>);
    const auto work = Scratch<double>::zeros(n, 2 * half);  // elimination turns [G, I] into [R, R⁻ᵀ]
    for (Index i = 0; i < n; ++i) {
        std::copy_n(G.row(i), n, work.row(i));
        work(i, i) *= 1 + shift;
        work(i, half + i) = 1;
    }
    double magnification = 0;
    for (Index i = 0; i < n; ++i) {
        if (!(work(i, i) > least_pivot * G(i, i) && work(i, i) < INFINITE)) return INFINITE;
        const Index first = i / LANES<double> * LANES<double>;
        const Index count = round_up(half + i + 1, LANES<double>) - first;
        double* row = work.row(i);
        assign(row + first, 1 / std::sqrt(row[i]), row + first, count);
        for (Index below = i + 1; below < n; ++below) axpy(work.row(below) + first, -row[below], row + first, count);
        double size = 0;
        for (Index j = 0; j < n; ++j) {
            R(i, j) = j < i ? 0 : row[j];
            inverse(j, i) = row[half + j];
            size += row[half + j] * row[half + j] * G(j, j);
        }
        magnification = std::max(magnification, size);
    }
    return magnification;
}

// A lower triangle of zeros, whose rows run on to the end of a square block on the diagonal.
template <class T>
class Triangle {
  public:
    static constexpr Index BLOCK = std::max(LANES<T>, 4);

    explicit Triangle(Index side) : entries_(Scratch<T>::zeros(1, offset(round_up(side, BLOCK)))) {}

    T* row(Index i) const { return entries_.data + offset(i); }
    static Index length(Index i) { return round_up(i + 1, BLOCK); }

  private:
    // The whole blocks above row i make a staircase, and the rows before it in its own block a rectangle.
    static Index offset(Index i) { return length(i) * (i / BLOCK * BLOCK / 2 + i % BLOCK); }

    Scratch<T> entries_;
};

// Householder's reduction in the precision T: G / scale = Q · tridiagonal · Qᵀ. Each reflection takes one sweep over
// the triangle, which applies the one before as it goes.
template <class T>
class Reduction {
  public:
    Reduction(Matrix<const double> G, double scale, int threads)
        : diagonal(G.rows), beside(G.rows), reflections_(G.rows), factors_(G.rows) {
        const Index n = G.rows;
        const Triangle<T> A(n);
        for (Index i = 0; i < n; ++i) {
            assign(A.row(i), 1 / scale, G.row(i), std::min(A.length(i), n));
        }
        const auto room = Scratch<T>::zeros(2 + MOST_PIECES, A.length(n));
        const T* last_v = room.row(0);
        T *last_w = room.row(1), *w = room.row(2);  // the first of the pieces' products
        for (Index i = n - 1; i >= 0; --i) {
            const Index length = A.length(i);
            T* v = reflections_.row(i);
            std::copy_n(A.row(i), length, v);
            axpy(v, -last_v[i], last_w, length);
            axpy(v, -last_w[i], last_v, length);
            diagonal[i] = v[i];
            std::fill(v + i, v + length, T{0});
            reflect(v, i);

            // Bands of equal area, in an even number so that two threads get the same.
            const Index pieces = std::clamp<Index>(i * i / SWEPT_ENTRIES / 2 * 2, 1, MOST_PIECES);
            auto top_of = [&](Index piece) { return round_up(i * std::sqrt(1.0 * piece / pieces), 4); };
            parallel_for(threads, threads, 2 * READING * i * i, [&](Index thread) {  // its rows stay in its cache
                const Range own = Range{0, pieces}.part(thread, threads);
                for (Index piece = own.first; piece < own.end(); ++piece) {
                    T* product = room.row(2 + piece);
                    std::fill_n(product, length, T{0});
                    for (Index top = top_of(piece); top < top_of(piece + 1); top += 4) {
                        sweep(A, top, last_v, last_w, v, product);
                    }
                }
            });
            for (Index piece = 1; piece < pieces; ++piece) axpy(w, T{1}, room.row(2 + piece), length);
            std::fill(w + i, w + length, T{0});
            const T factor = static_cast<T>(factors_[i]);
            assign(last_w, factor, w, length);
            axpy(last_w, -factor / 2 * dot<T>(last_w, v, length), v, length);
            last_v = v;
        }
    }

    // Multiplies four rows, which are padded with zeros, by Q.
    void turn_back(Matrix<double> vectors) const {
        constexpr int L = LANES<double>;
        for (Index i = 1; i < vectors.columns; ++i) {
            const T* v = reflections_.row(i);
            Vector<double> products[4] = {};
            for (Index at = 0; at < i; at += L) {
                UNROLLED for (int k = 0; k < 4; ++k) products[k] +=
                    load<double>(vectors.row(k) + at) * load<double>(v + at);
            }
            double overlaps[4];
            UNROLLED for (int k = 0; k < 4; ++k) overlaps[k] = factors_[i] * sum_of_lanes(products[k]);
            for (Index at = 0; at < i; at += L) {
                const Vector<double> of_v = load<double>(v + at);
                UNROLLED for (int k = 0; k < 4; ++k)
                    store(vectors.row(k) + at, load<double>(vectors.row(k) + at) - overlaps[k] * of_v);
            }
        }
    }

    std::vector<double> diagonal, beside;  // beside[i] couples i − 1 and i

  private:
    static constexpr Index SWEPT_ENTRIES = 1 << 15;  // of the square, for each piece of a sweep

    // x, of i entries, becomes the v for which I − factor · v vᵀ turns x into a multiple of the last unit vector.
    void reflect(T* x, Index i) {
        const double norm = std::sqrt(dot<double>(x, x, i));
        if (norm < std::pow(std::numeric_limits<T>::epsilon(), 2)) {
            std::fill_n(x, i, T{0});
            return;
        }
        beside[i] = x[i - 1] < 0 ? norm : -norm;
        x[i - 1] -= static_cast<T>(beside[i]);
        assign(x, static_cast<T>(1 / norm), x, i);
        factors_[i] = 2 / dot<double>(x, x, i);
    }

    // For four rows: A −= last_v last_wᵀ + last_w last_vᵀ, and then product += A v.
    static void sweep(const Triangle<T>& A, Index top, const T* last_v, const T* last_w, const T* v, T* product) {
        T *rows[4], own_last_v[4], own_last_w[4], own_v[4];
        Vector<T> sums[4] = {};
        for (int r = 0; r < 4; ++r) {
            rows[r] = A.row(top + r);
            own_last_v[r] = last_v[top + r];
            own_last_w[r] = last_w[top + r];
            own_v[r] = v[top + r];
        }
        const Index length = A.length(top);
        for (Index at = 0; at < length; at += LANES<T>) {
            const Vector<T> of_v = load<T>(v + at), of_last_v = load<T>(last_v + at), of_last_w = load<T>(last_w + at);
            Vector<T> mirrored = load<T>(product + at);
            for (int r = 0; r < 4; ++r) {
                const Vector<T> entries = load<T>(rows[r] + at) - own_last_v[r] * of_last_w - own_last_w[r] * of_last_v;
                store(rows[r] + at, entries);
                sums[r] += entries * of_v;
                mirrored += own_v[r] * entries;
            }
            if (at < length - A.BLOCK) store(product + at, mirrored);  // the block on the diagonal is stored whole
        }
        for (int r = 0; r < 4; ++r) product[top + r] += sum_of_lanes(sums[r]);
    }

    Triangle<T> reflections_;
    std::vector<double> factors_;
};

class Tridiagonal {
  public:
    static constexpr Index BISECTED = 4 * LANES<double>;  // eigenvalues at a time

    Tridiagonal(std::vector<double> diagonal, std::vector<double> beside)
        : n_(diagonal.size()), diagonal_(std::move(diagonal)), beside_(std::move(beside)) {
        beside_.push_back(0);
        for (Index i = 0; i < n_; ++i) {
            norm_ = std::max(norm_, std::abs(beside_[i]) + std::abs(diagonal_[i]) + std::abs(beside_[i + 1]));
        }
    }

    // At most BISECTED of the eigenvalues in descending order. The negative pivots of T − x I count those below x.
    void bisect(Range wanted, double* values) const {
        constexpr int L = LANES<double>;
        Vector<double> middles[4] = {}, most_below[4];
        for (int at = 0; at < BISECTED; ++at) most_below[at / L][at % L] = n_ - 1 - wanted.first - at;
        for (double step = norm_ / 2; step > EPSILON / 8 * norm_; step /= 2) {
            Vector<double> pivots[4], below[4] = {};
            for (int v = 0; v < 4; ++v) pivots[v] = Vector<double>{} + INFINITE;
            for (Index i = 0; i < n_; ++i) {
                const double coupling = beside_[i] * beside_[i] + 1e-300;  // a zero pivot then gives −∞, and no NaN
                const double entry = diagonal_[i] + 0.0;                   // not −0, whose sign the count would miss
                for (int v = 0; v < 4; ++v) {
                    pivots[v] = (entry - middles[v]) - coupling / pivots[v];
                    below[v] = pivots[v] < 0 ? below[v] + 1 : below[v];
                }
            }
            for (int v = 0; v < 4; ++v) middles[v] = below[v] > most_below[v] ? middles[v] - step : middles[v] + step;
        }
        for (Index at = 0; at < wanted.count; ++at) values[wanted.first + at] = middles[at / L][at % L];
    }

    // Orthonormal eigenvectors as rows, by inverse iteration. False if a residual stays large.
    bool iterate(const double* values, Matrix<double> vectors) const {
        constexpr int LEAST_ROUNDS = 2, MOST_ROUNDS = 6;
        std::minstd_rand random;
        std::vector<Step> steps(n_);
        std::vector<double> overlaps(vectors.rows);
        bool are_all_found = true;
        for (Index k = 0; k < vectors.rows; ++k) {
            double* x = vectors.row(k);
            for (Index i = 0; i < n_; ++i) x[i] = static_cast<double>(random()) / random.max() - 0.5;
            factorise(values[k], steps.data());
            bool is_found = false;
            for (int round = 1; round <= MOST_ROUNDS && !is_found; ++round) {
                solve(steps.data(), x);
                orthonormalise(vectors, k, overlaps.data());
                is_found = round >= LEAST_ROUNDS && residual(values[k], x) <= 32 * EPSILON * norm_;
            }
            are_all_found &= is_found;
        }
        return are_all_found;
    }

    // The same vectors by the QR algorithm with Wilkinson's shift (Golub and Van Loan, Matrix Computations, §8.3).
    // It is slower, but converges also among values a few roundings apart, which inverse iteration cannot tell apart.
    bool rotate(Matrix<double> vectors) const {
        std::vector<double> diagonal = diagonal_, beside = beside_;
        std::vector<Rotation> rotations;
        Index steps_left = 30 * n_;  // LAPACK's limit
        for (Index last = n_ - 1; last > 0;) {
            Index first = last;
            while (std::abs(beside[first]) > EPSILON * norm_) --first;
            if (first == last) {
                --last;
                continue;
            }
            if (steps_left-- == 0) return false;
            qr_step(diagonal.data(), beside.data(), first, last, rotations);
        }
        std::vector<Index> order(n_);
        std::iota(order.begin(), order.end(), 0);
        std::stable_sort(order.begin(), order.end(), [&](Index i, Index j) { return diagonal[i] > diagonal[j]; });
        std::reverse(rotations.begin(), rotations.end());
        std::vector<double> overlaps(vectors.rows);
        for (Index k = 0; k < vectors.rows; ++k) {
            double* x = vectors.row(k);
            std::fill_n(x, n_, 0.0);
            x[order[k]] = 1;
            for (const auto [i, cosine, sine] : rotations) {
                const double upper = x[i], lower = x[i + 1];
                x[i] = cosine * upper - sine * lower;
                x[i + 1] = sine * upper + cosine * lower;
            }
            orthonormalise(vectors, k, overlaps.data());
        }
        return true;
    }

  private:
    // A Givens rotation of the rows i and i + 1.
    struct Rotation {
        Index i;
        double cosine, sine;
    };

    // One implicit step on the rows `first` to `last`, which chases a bulge down the diagonal.
    static void qr_step(double* diagonal, double* beside, Index first, Index last, std::vector<Rotation>& rotations) {
        const double half_gap = (diagonal[last - 1] - diagonal[last]) / 2;
        const double radius = std::copysign(std::hypot(half_gap, beside[last]), half_gap);
        double pivot = diagonal[first] - diagonal[last] + beside[last] * beside[last] / (half_gap + radius);
        double bulge = beside[first + 1];
        for (Index i = first; i < last; ++i) {
            const double length = std::hypot(pivot, bulge), cosine = pivot / length, sine = bulge / length;
            if (i > first) beside[i] = length;
            const double turned = sine * (diagonal[i + 1] - diagonal[i]) + 2 * cosine * beside[i + 1];
            diagonal[i] += sine * turned;
            diagonal[i + 1] -= sine * turned;
            pivot = beside[i + 1] = cosine * turned - beside[i + 1];
            bulge = sine * beside[i + 2];
            beside[i + 2] *= cosine;
            rotations.push_back({i, cosine, sine});
        }
    }

    // A row of the LU factors of T − λ I, with partial pivoting. U's row is divided by its pivot.
    struct Step {
        bool swaps;
        double multiplier, inverse_pivot, next, after_next;
    };

    void factorise(double value, Step* steps) const {
        double row[3] = {diagonal_[0] - value, beside_[1], 0};
        for (Index i = 0; i < n_; ++i) {
            const bool is_last = i + 1 == n_;
            double below[3] = {beside_[i + 1], is_last ? 0 : diagonal_[i + 1] - value, is_last ? 0 : beside_[i + 2]};
            row[0] = std::copysign(std::max(std::abs(row[0]), EPSILON * norm_), row[0]);
            const bool swaps = std::abs(below[0]) > std::abs(row[0]);
            if (swaps) std::swap(row, below);
            const double inverse = 1 / row[0], multiplier = below[0] * inverse;
            steps[i] = {swaps, multiplier, inverse, row[1] * inverse, row[2] * inverse};
            row[0] = below[1] - multiplier * row[1];
            row[1] = below[2] - multiplier * row[2];
            row[2] = 0;
        }
    }

    void solve(const Step* steps, double* x) const {
        for (Index i = 0; i + 1 < n_; ++i) {
            if (steps[i].swaps) std::swap(x[i], x[i + 1]);
            x[i + 1] -= steps[i].multiplier * x[i];
        }
        double next = 0, after_next = 0;
        for (Index i = n_ - 1; i >= 0; --i) {
            x[i] = x[i] * steps[i].inverse_pivot - steps[i].after_next * after_next - steps[i].next * next;
            after_next = std::exchange(next, x[i]);
        }
    }

    // Row k against those before it, by Gram–Schmidt, which is repeated if it cancels much.
    static void orthonormalise(Matrix<double> vectors, Index k, double* overlaps) {
        const Index length = vectors.row_step;
        double* x = vectors.row(k);
        double squared = dot<double>(x, x, length);
        for (int round = 0; round < 3; ++round) {
            for (Index j = 0; j < k; ++j) overlaps[j] = dot<double>(x, vectors.row(j), length);
            for (Index j = 0; j < k; ++j) axpy(x, -overlaps[j], vectors.row(j), length);
            const double before = std::exchange(squared, dot<double>(x, x, length));
            if (2 * squared > before) break;
        }
        assign(x, 1 / std::sqrt(squared), x, length);
    }

    double residual(double value, const double* x) const {
        double squared = 0;
        for (Index i = 0; i < n_; ++i) {
            const double neighbours = (i ? beside_[i] * x[i - 1] : 0) + (i + 1 < n_ ? beside_[i + 1] * x[i + 1] : 0);
            const double entry = (diagonal_[i] - value) * x[i] + neighbours;
            squared += entry * entry;
        }
        return std::sqrt(squared);
    }

    Index n_;
    std::vector<double> diagonal_, beside_;
    double norm_ = 0.5;  // at least the spectral norm, which is at least 1 unless the matrix is zero
};

// The `count` largest eigenvalues of a Gram matrix G, descending, and as the rows of `vectors` those of the first few.
// False if G is not finite, which leaves both unwritten, or if a vector has not converged.
template <class T>
bool eigenpairs(Matrix<const double> G, double* values, Index count, Matrix<double> vectors, int threads) {
    const Index n = G.rows;
    double peak = 0;  // of the diagonal, which in a Gram matrix is that of all entries
    for (Index i = 0; i < n; ++i) {
        if (!std::isfinite(G(i, i))) return false;
        peak = std::max(peak, std::abs(G(i, i)));
    }
    const double scale = std::ldexp(1, std::max(peak ? std::ilogb(peak) : 0, -1000));
    const Reduction<T> reduction(G, scale, threads);
    if (!std::isfinite(dot<double>(reduction.beside.data(), reduction.diagonal.data(), n))) return false;
    const Tridiagonal tridiagonal(reduction.diagonal, reduction.beside);
    parallel_for(ceil_div(count, Tridiagonal::BISECTED), threads, 1000.0 * n * count, [&](Index group) {
        tridiagonal.bisect(Range{0, count}.from(group * Tridiagonal::BISECTED, Tridiagonal::BISECTED), values);
    });
    const auto fours = Scratch<double>::zeros(round_up(vectors.rows, 4), n);
    const Matrix<double> found = fours.block(vectors.all_rows(), fours.all_columns());
    const bool has_converged = tridiagonal.iterate(values, found) || tridiagonal.rotate(found);
    parallel_for(ceil_div(found.rows, 4), threads, 8.0 * n * n * found.rows, [&](Index group) {
        reduction.turn_back(fours.block({4 * group, 4}, fours.all_columns()));
    });
    for (Index k = 0; k < found.rows; ++k) std::copy_n(found.row(k), n, vectors.row(k));
    assign(values, peak ? scale : 0.0, values, count);
    return has_converged;
}
