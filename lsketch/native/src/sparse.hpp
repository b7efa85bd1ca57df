// A matrix in CSR form: its products with a thin one, its sketch and its transpose.

constexpr int SPARSE_VECTORS = 4;  // of a row's sums, in registers
constexpr double GATHERING = 8;    // the `work` of a multiplication whose operand lies anywhere

// sums = A[i] · X for so many vectors of X's padded columns.
template <int Vectors, class T, class I>
INLINE void gather_row(const Csr<T, I>& A, Index i, Matrix<const T> X, T* sums) {
    Vector<T> even[Vectors] = {}, odd[Vectors] = {};  // which do not wait for each other
    const Index end = A.starts[i + 1];
    auto add = [&](Index at, Vector<T>* totals) {
        const T* row = X.row(A.column(at));
        for (int v = 0; v < Vectors; ++v) totals[v] += A.values[at] * load<T>(row + v * LANES<T>);
    };
    Index at = A.starts[i];
    for (; at + 1 < end; at += 2) {
        add(at, even);
        add(at + 1, odd);
    }
    if (at < end) add(at, even);
    for (int v = 0; v < Vectors; ++v) store(sums + v * LANES<T>, even[v] + odd[v]);
}

// Calls use(i, columns, sums) with those columns of row i of A X, for these rows.
template <class T, class I, class Use>
void for_each_product_row(const Csr<T, I>& A, Range rows, Matrix<const T> X, Use use) {
    alignas(CACHE_LINE) T sums[SPARSE_VECTORS * LANES<T>];
    for (Index j = 0; j < X.columns; j += SPARSE_VECTORS * LANES<T>) {
        const Range columns = X.all_columns().from(j, SPARSE_VECTORS * LANES<T>);
        const Matrix<const T> panel = X.block(X.all_rows(), columns);
        with_constant<SPARSE_VECTORS>(ceil_div(columns.count, LANES<T>), [&](auto vectors) {
            for (Index i = rows.first; i < rows.end(); ++i) {
                gather_row<vectors>(A, i, panel, sums);
                use(i, columns, sums);
            }
        });
    }
}

// out = A X.
template <class T, class I>
void sparse_times(Csr<T, I> A, const Data& X, Matrix<T> out, int threads) {
    const Scratch<T> packed(A.columns, out.columns);
    parallel_for(threads, threads, READING * packed.rows * packed.columns, [&](Index part) {
        const Range rows = packed.all_rows().part(part, threads);
        pack(X.block(rows, packed.all_columns()), packed.block(rows, packed.all_columns()));
    });
    const Index parts = 4 * threads;
    parallel_for(parts, threads, GATHERING * A.entries() * out.columns, [&](Index part) {
        for_each_product_row<T>(A, balanced_part(A.starts, A.rows, part, parts), packed,
                                [&](Index i, Range columns, const T* sums) {
                                    assign(out.row(i) + columns.first, T{1}, sums, columns.count);
                                });
    });
}

// out = AᵀA X from one read of A. Each piece of A's rows scatters into a result of its own.
template <class T, class I>
void sparse_gram_times(Csr<T, I> A, const Data& X, Matrix<T> out, int threads) {
    const Scratch<T> packed(A.columns, out.columns);
    pack(X, packed);
    const Pieces<T> pieces(piece_count(A.entries(), out.rows * out.columns), out);
    parallel_for(pieces.count, threads, 2 * GATHERING * A.entries() * out.columns, [&](Index piece) {
        const auto totals = Scratch<T>::zeros(out.rows, out.columns);
        for_each_product_row<T>(A, balanced_part(A.starts, A.rows, piece, pieces.count), packed,
                                [&](Index i, Range columns, const T* sums) {
                                    for (Index j = 0; j < columns.count; j += LANES<T>) {
                                        const Vector<T> image = load<T>(sums + j);
                                        for (Index at = A.starts[i], end = A.starts[i + 1]; at < end; ++at) {
                                            T* total = totals.row(A.indices[at]) + columns.first + j;
                                            store(total, load<T>(total) + A.values[at] * image);
                                        }
                                    }
                                });
        for (Index i = 0; i < out.rows; ++i) assign(pieces[piece].row(i), T{1}, totals.row(i), out.columns);
    });
    pieces.add_up();
}

// out = S A.
template <class T, class I>
void sparse_sketch(CountSketch<T> S, Csr<T, I> A, Matrix<T> out) {
    fill_zeros(out);
    for (Index i = 0; i < A.rows; ++i) {
        T* bin = out.row(S.positions[i]);
        for (Index at = A.starts[i]; at < A.starts[i + 1]; ++at) bin[A.column(at)] += S.values[i] * A.values[at];
    }
}

// Aᵀ's three arrays, by a counting sort.
template <class T, class I>
void sparse_transpose(Csr<T, I> A, I* starts, I* indices, T* values) {
    std::fill_n(starts, A.columns + 1, 0);
    for (Index at = A.starts[0]; at < A.starts[A.rows]; ++at) ++starts[A.column(at) + 1];
    std::partial_sum(starts, starts + A.columns + 1, starts);
    std::vector<I> places(starts, starts + A.columns);
    for (Index i = 0; i < A.rows; ++i) {
        for (Index at = A.starts[i], end = A.starts[i + 1]; at < end; ++at) {
            const Index place = places[A.indices[at]]++;
            indices[place] = static_cast<I>(i);
            values[place] = A.values[at];
        }
    }
}
