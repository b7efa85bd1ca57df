// The proxy loss and its gradient for one dense matrix, whole, so that threads do not queue for Python's lock between
// its small steps. sketch/loss.py names the terms, and linalg/basis.py the limits.

struct BasisLimits {
    int rounds;
    double least_pivot, shift, magnification, squared_condition;
};

inline Scratch<float> in_single(Matrix<const double> X) {
    Scratch<float> single(X.rows, X.columns);
    pack(X, single);
    return single;
}

// Makes the rows of B orthonormal, except that zero rows stay so. Returns the matrix that did it, if it is safe.
inline std::optional<Scratch<double>> orthonormalise_rows(Scratch<float>& B, BasisLimits limits) {
    const Index m = B.rows;
    Scratch<double> G(m, m), R(m, m), inverse(m, m), mix(m, m), earlier(m, m);
    Scratch<float> turned(m, B.columns);
    std::vector<double> squared_norms(m);
    for (int round = 0; round < limits.rounds; ++round) {
        gram<float>(B.transposed(), G, 1);
        for (Index j = 0; j < m; ++j) {
            if (round == 0) squared_norms[j] = G(j, j);
            G(j, j) += G(j, j) == 0;
        }
        const double magnification = cholesky(G, 0, limits.least_pivot, R, inverse);
        if (magnification == INFINITE && cholesky(G, limits.shift, limits.least_pivot, R, inverse) == INFINITE) break;
        multiply<float>(in_single(inverse.transposed()), B, turned);
        std::swap(B, turned);
        std::swap(mix, earlier);
        if (round == 0) pack(inverse.transposed(), mix);
        if (round > 0) multiply<double>(inverse.transposed(), earlier, mix);
        if (magnification > limits.magnification) continue;

        double squared_condition = 0;
        for (Index i = 0; i < m; ++i) {
            for (Index j = 0; j < m; ++j) squared_condition += mix(i, j) * mix(i, j) * squared_norms[j];
        }
        if (squared_condition < limits.squared_condition) return mix;
        break;
    }
    return std::nullopt;
}

// slope[i] = A[i] · by_bin[positions[i]].
inline void dot_with_bins(const Data& A, const std::int64_t* positions, Matrix<const float> by_bin, float* slope) {
    const Range all_rows{0, A.rows()};
    const Scratch<float> room(LANES<float>, by_bin.columns);
    for (Index first = 0; first < all_rows.count; first += room.rows) {
        const auto rows = pack(A.block(all_rows.from(first, room.rows), by_bin.all_columns()), room);
        for (Index i = 0; i < rows.rows; ++i) {
            slope[first + i] = dot<float>(rows.row(i), by_bin.row(positions[first + i]), rows.columns);
        }
    }
}

// The sum of the top k Ritz values in row(SA), of a matrix `like` with A's Gram matrix; NaN if SA is close to losing
// rank or a product is not finite. `slope`, unless null, gets its gradient in S's values.
inline double captured_energy(CountSketch<float> S, const Data& A, const Data& like, Index k, BasisLimits limits,
                              float* slope) {
    const Index m = S.rows, n = like.rows(), d = A.columns();
    Scratch<float> basis(m, d), image(m, n);
    sketch<float>(S, A, basis, nullptr, 1);
    const auto mix = orthonormalise_rows(basis, limits);
    if (!mix) return std::nan("");
    multiply<float>(basis, like.transposed(), image);
    const Scratch<double> G(m, m), vectors(slope ? k : 0, m), C(k, m);
    gram<float>(image.transposed(), G, 1);
    std::vector<double> values(k);
    if (!eigenpairs<double>(G, values.data(), k, vectors, 1)) return std::nan("");

    if (slope) {
        const Scratch<float> left(k, n), pull(k, d), inside(k, m), by_bin(m, d);
        multiply<float>(in_single(vectors), image, left);
        multiply<float>(left, like, pull);
        multiply<float>(pull, basis.transposed(), inside);
        multiply<float>(inside, basis, pull, -1, true);
        multiply<double>(vectors, *mix, C);
        multiply<float>(in_single(C.transposed()), pull, by_bin, 2);
        dot_with_bins(A, S.positions, by_bin, slope);
    }
    return std::accumulate(values.begin(), values.end(), 0.0);
}
