// Cholesky QR with all its rounds in one call, and the growth of an orthonormal basis. linalg/basis.py and
// linalg/bidiagonalization.py have their torch forms, and explain the limits.

struct BasisLimits {
    int rounds;
    double least_pivot, shift, magnification;
};

template <class T>
Scratch<T> packed_as(Matrix<const double> X) {
    Scratch<T> copy(X.rows, X.columns);
    pack(X, copy);
    return copy;
}

// Z = Q R and Q = Z · inverse, with Qᵀ in `rows`. With `allows_gaps`, zero columns stay so. False if Z lacks rank.
template <class T>
bool cholesky_qr(const Data& Z, BasisLimits limits, bool allows_gaps, Matrix<T> rows, Matrix<double> R,
                 Matrix<double> inverse, int threads) {
    const Index w = rows.rows;
    Scratch<double> G(w, w), step(w, w), step_inverse(w, w);
    for (int round = 0; round < limits.rounds; ++round) {
        const Scratch<T> earlier(round ? w : 0, rows.columns);
        if (round) pack(rows, earlier);
        const Data columns = round ? Data(earlier.transposed()) : Z;
        gram<T>(columns, nullptr, G, threads);
        for (Index j = 0; j < w && allows_gaps; ++j) G(j, j) += G(j, j) == 0;
        const double magnification = cholesky(G, 0, limits.least_pivot, step, step_inverse);
        if (magnification == INFINITE &&
            cholesky(G, limits.shift, limits.least_pivot, step, step_inverse) == INFINITE) {
            return false;
        }
        matmul<T>(packed_as<T>(step_inverse.transposed()), columns.transposed(), rows, 1, false, threads);
        if (round) {
            multiply<double>(step, packed_as<double>(R), R);
            multiply<double>(packed_as<double>(inverse), step_inverse, inverse);
        } else {
            copy(step, R, 1);
            copy(step_inverse, inverse, 1);
        }
        if (magnification <= limits.magnification) return true;
    }
    return false;
}

// Whether the rounding of Z · inverse grows by at most this factor when R multiplies it.
inline bool is_stable(Matrix<const double> R, Matrix<const double> inverse, double most_growth) {
    std::vector<double> of_rows(R.rows), of_columns(R.rows);
    for (Index i = 0; i < R.rows; ++i) {
        of_rows[i] = dot<double>(R.row(i), R.row(i), R.rows);
        for (Index j = 0; j < R.rows; ++j) of_columns[j] += R(i, j) * R(i, j);
    }
    double grown = 0;
    for (Index i = 0; i < R.rows; ++i) {
        for (Index j = 0; j < R.rows; ++j) grown += of_columns[i] * inverse(i, j) * inverse(i, j) * of_rows[j];
    }
    return grown <= most_growth * most_growth * std::accumulate(of_rows.begin(), of_rows.end(), 0.0);
}

// Whether a projection, which `removed` these coordinates and left the triangle R, shrank no direction by this factor.
template <class T>
bool has_kept_size(Matrix<const T> removed, Matrix<const double> R, double most_cancellation) {
    const Index w = R.rows;
    const Scratch<double> remains(w, w), G(w, w), factor(w, w), inverse(w, w);
    for (Index j = 0; j < w; ++j) {
        double squared = dot<double>(removed.row(j), removed.row(j), removed.columns);
        for (Index i = 0; i < w; ++i) squared += R(i, j) * R(i, j);
        for (Index i = 0; i < w; ++i) remains(i, j) = R(i, j) / std::sqrt(squared);
    }
    multiply<double>(remains, remains.transposed(), G);
    for (Index j = 0; j < w; ++j) G(j, j) -= 1 / (most_cancellation * most_cancellation);
    return cholesky(G, 0, 0, factor, inverse) < INFINITE;
}

// Random combinations of a basis's rows, from which a block's overlap with all of them is estimated.
template <class T>
struct Witnesses {
    Matrix<T> combinations;
    Index seen;  // rows that they hold

    void take_in(Matrix<const T> basis, int threads) const {
        const Range unseen{seen, basis.rows - seen};
        const Scratch<T> weights(combinations.rows, unseen.count);
        std::mt19937 random(seen);
        const double width = std::sqrt(12.0 / weights.rows);  // which gives each column a norm of about 1
        for (Index i = 0; i < weights.rows; ++i) {
            for (Index j = 0; j < unseen.count; ++j) weights(i, j) = width * (1.0 * random() / random.max() - 0.5);
        }
        matmul<T>(weights, basis.block(unseen, basis.all_columns()), combinations, 1, seen > 0, threads);
    }

    // In roundings, and in the mean square over the block's rows.
    double overlap(Matrix<const T> block, int threads) const {
        const Scratch<T> products(combinations.rows, block.rows);
        matmul<T>(combinations, block.transposed(), products, 1, false, threads);
        double squared = 0;
        for (Index i = 0; i < products.rows; ++i) squared += dot<double>(products.row(i), products.row(i), block.rows);
        return std::sqrt(squared / block.rows) / std::numeric_limits<T>::epsilon();
    }
};

struct GrowthLimits {
    double growth, cancellation, overlap;
};

// The last rows of `basis` become an orthonormal basis of what Z has outside the others, most of which is in those from
// `likely` on. `coordinates` are Zᵀ's in all rows. False, with both unfinished, if Z loses rank there.
//
// With `witnesses`, the rows before `likely` are taken out only if those show the need. The first two blocks are taken
// out anyway: they hold any dominant direction, along which the overlaps would add up.
template <class T>
bool extend_basis(Matrix<T> basis, const Data& Z, Index likely, Witnesses<T> witnesses, BasisLimits limits,
                  GrowthLimits most, Matrix<double> coordinates, int threads) {
    const Index w = Z.columns(), known = basis.rows - w;
    const Range all = basis.all_columns(), own{0, w};
    const Matrix<T> block = basis.block({known, w}, all);
    const Scratch<T> rest(w, all.count), removed(w, known);
    const Scratch<double> R(w, w), inverse(w, w);
    const auto triangle = coordinates.block(own, {known, w});  // Zᵀ = triangle · rest, beside the known rows
    fill_zeros(coordinates);
    for (Index j = 0; j < w; ++j) triangle(j, j) = 1;
    auto remove = [&](Range span) {
        const Matrix<T> rows = basis.block(span, all), parts = removed.block(own, span);
        matmul<T>(rest, rows.transposed(), parts, 1, false, threads);
        matmul<T>(parts, rows, rest, -1, true, threads);
        multiply<double>(triangle, parts, coordinates.block(own, span), 1, true);
    };

    const bool has_witnesses = witnesses.combinations.rows > 0, is_recent = 0 < likely && likely < known;
    if (has_witnesses) witnesses.take_in(basis.block({0, known}, all), threads);
    pack<T>(Z.transposed(), rest);
    if (is_recent) remove({likely, known - likely});
    for (int round = 0; round < 2; ++round) {
        const bool is_partial = has_witnesses && is_recent && round == 0;
        if (round) pack<T>(block, rest);
        if (known) remove({0, is_partial ? std::min(2 * w, likely) : known});
        if (!cholesky_qr<T>(rest.transposed(), limits, false, block, R, inverse, threads)) return false;
        if (!is_stable(R, inverse, most.growth)) return false;
        multiply<double>(packed_as<double>(triangle), R.transposed(), triangle);
        if (is_partial ? witnesses.overlap(block, threads) <= most.overlap
                       : has_kept_size<T>(removed, R, most.cancellation) || !known) {
            return true;
        }
    }
    return false;
}
