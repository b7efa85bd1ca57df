// Cholesky QR with all its rounds in one call. linalg/basis.py has its torch form, and explains the limits.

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
        gram<T>(columns, G, threads);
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
