// The columns of a block of samples, in which NaN marks a gap: their moments, and a centred copy. Both work in float64.

constexpr Index MOMENT_COLUMNS = 1024;  // whose sums stay in the first cache
constexpr Index MOMENT_ROWS = 8;        // that are summed in registers

// Lane by lane: only NaN differs from itself.
INLINE auto is_known(Vector<double> entries) {
    return entries == entries;
}

// The rows of `out` gain each column's count of known entries, Σ (x − shift) and Σ (x − shift)².
template <class Entry>
void add_column_sums(Matrix<const Entry> X, const double* shift, Matrix<double> out) {
    constexpr int L = LANES<double>;
    for (Index top = 0; top < X.rows; top += MOMENT_ROWS) {
        const Range rows = X.all_rows().from(top, MOMENT_ROWS);
        Index j = 0;
        for (; j + L <= X.columns; j += L) {
            Vector<double> known = {}, sum = {}, squares = {};
            for (Index i = rows.first; i < rows.end(); ++i) {
                __builtin_prefetch(X.row(std::min(i + MOMENT_ROWS, X.rows - 1)) + j);
                const Vector<double> entries = load<double>(X.row(i) + j);
                const Vector<double> deviations = is_known(entries) ? entries - load<double>(shift + j) : 0;
                known = is_known(entries) ? known + 1 : known;
                sum += deviations;
                squares += deviations * deviations;
            }
            store(out.row(0) + j, load<double>(out.row(0) + j) + known);
            store(out.row(1) + j, load<double>(out.row(1) + j) + sum);
            store(out.row(2) + j, load<double>(out.row(2) + j) + squares);
        }
        for (; j < X.columns; ++j) {
            for (Index i = rows.first; i < rows.end(); ++i) {
                if (std::isnan(static_cast<double>(X(i, j)))) continue;
                const double deviation = X(i, j) - shift[j];
                out(0, j) += 1;
                out(1, j) += deviation;
                out(2, j) += deviation * deviation;
            }
        }
    }
}

template <class Entry>
void column_sums(Matrix<const Entry> X, const double* shift, Matrix<double> out, int threads) {
    fill_zeros(out);
    parallel_for(ceil_div(X.columns, MOMENT_COLUMNS), threads, READING * X.rows * X.columns, [&](Index task) {
        const Range columns = X.all_columns().from(task * MOMENT_COLUMNS, MOMENT_COLUMNS);
        add_pairwise(out.block(out.all_rows(), columns), X.all_rows(), 2 * RUN, MOMENT_ROWS,
                     [&](Range rows, Matrix<double> sums) {
                         add_column_sums(X.block(rows, columns), shift + columns.first, sums);
                     });
    });
}

// out = (X − shift) · scales, with `gaps` for NaN in X.
template <class T, class Entry>
void centre(Matrix<const Entry> X, const double* gaps, const double* shift, const double* scales, Matrix<T> out,
            int threads) {
    parallel_for(threads, threads, READING * X.rows * X.columns, [&](Index part) {
        const Range rows = X.all_rows().part(part, threads);
        for (Index first = 0; first < X.columns; first += MOMENT_COLUMNS) {
            const Index end = std::min(first + MOMENT_COLUMNS, X.columns);
            for (Index i = rows.first; i < rows.end(); ++i) {
                Index j = first;
                for (; j + LANES<double> <= end; j += LANES<double>) {
                    const Vector<double> entries = load<double>(X.row(i) + j), fill = load<double>(gaps + j);
                    const Vector<double> filled = is_known(entries) ? entries : fill;
                    store(out.row(i) + j, (filled - load<double>(shift + j)) * load<double>(scales + j));
                }
                for (; j < end; ++j) {
                    const double entry = X(i, j);
                    out(i, j) = static_cast<T>(((std::isnan(entry) ? gaps[j] : entry) - shift[j]) * scales[j]);
                }
            }
        }
    });
}
