// Products with a CountSketch, and the squared norms of a matrix's rows. Each reads the matrix once.

constexpr Index SQUARES_PER_SUM = 4096;  // in the precision T, before the sum goes on in float64

template <class T, class Entry>
double squared_norm(const Entry* entries, Index count) {
    return pairwise({0, count}, SQUARES_PER_SUM,
                    [&](Range some) { return dot<T>(entries + some.first, entries + some.first, some.count); });
}

// norms[i] += ‖A[i]‖², for an A of few columns, which are contiguous.
template <class T, class Entry>
void add_squared_norms(Matrix<const Entry> A, double* norms) {
    Index i = 0;
    for (; i + LANES<T> <= A.rows; i += LANES<T>) {
        Vector<T> squares = {};
        for (Index j = 0; j < A.columns; ++j) squares += load<T>(&A(i, j)) * load<T>(&A(i, j));
        T lanes[LANES<T>];
        store(lanes, squares);
        axpy(norms + i, 1.0, lanes, LANES<T>);
    }
    for (; i < A.rows; ++i) {
        for (Index j = 0; j < A.columns; ++j) norms[i] += static_cast<double>(A(i, j)) * A(i, j);
    }
}

// norms[i] = ‖A[i]‖².
template <class T, class Entry>
void squared_row_norms(Matrix<const Entry> A, double* norms, int threads) {
    parallel_for(threads, threads, READING * A.rows * A.columns, [&](Index part) {
        const Range rows = A.all_rows().part(part, threads, LANES<T>);
        if (A.is_by_rows()) {
            for (Index i = rows.first; i < rows.end(); ++i) norms[i] = squared_norm<T>(A.row(i), A.columns);
            return;
        }
        const Matrix<double> own{norms + rows.first, 1, rows.count, 0};
        fill_zeros(own);
        add_pairwise(own, A.all_columns(), RUN * LANES<T>, LANES<T>, [&](Range columns, Matrix<double> sum) {
            for (Index j = columns.first; j < columns.end(); j += LANES<T>) {
                add_squared_norms<T>(A.block(rows, columns.from(j, LANES<T>)), sum.data);
            }
        });
    });
}

// A sketch's columns in the order of their bins, by a counting sort. Bin j's run begins at order[starts[j]].
struct SortedColumns {
    std::vector<Index> starts, order;

    SortedColumns(const std::int64_t* positions, Index columns, Index bins) : starts(bins + 2), order(columns) {
        for (Index i = 0; i < columns; ++i) ++starts[positions[i] + 2];
        std::partial_sum(starts.begin(), starts.end(), starts.begin());
        for (Index i = 0; i < columns; ++i) order[starts[positions[i] + 1]++] = i;
        starts.pop_back();
    }
};

// The rows, with these `starts`, that make one of `parts` runs of about as many entries.
template <class I>
Range balanced_part(const I* starts, Index rows, Index part, Index parts) {
    auto edge = [&](Index at) -> Index {
        const Index entry = starts[0] + Index{starts[rows] - starts[0]} * at / parts;
        return at == parts ? rows : std::lower_bound(starts, starts + rows, entry) - starts;
    };
    return {edge(part), edge(part + 1) - edge(part)};
}

// bin += value · row, while `coming` is fetched. Returns the row's squared norm.
template <class T, class Entry>
double add_row(T* bin, T value, const Entry* row, const Entry* coming, Index count) {
    constexpr Index step = 4 * LANES<T>;
    return pairwise({0, count}, SQUARES_PER_SUM, [=](Range some) {
        Vector<T> squares[4] = {};
        Index at = some.first;
        for (; at + step <= some.end(); at += step) {
            for (Index line = 0; line < step; line += CACHE_LINE / sizeof(Entry))
                __builtin_prefetch(coming + at + line);
            for (int v = 0; v < 4; ++v) {
                const Index place = at + v * LANES<T>;
                const Vector<T> entries = load<T>(row + place);
                squares[v] += entries * entries;
                store(bin + place, load<T>(bin + place) + value * entries);
            }
        }
        axpy(bin + at, value, row + at, some.end() - at);
        const double norm = sum_of_lanes((squares[0] + squares[1]) + (squares[2] + squares[3]));
        return norm + dot<T>(row + at, row + at, some.end() - at);
    });
}

// Each thread fills whole bins.
template <class T, class Entry>
void sketch_rows(CountSketch<T> S, Matrix<const Entry> A, Matrix<T> out, double* norms, int threads) {
    const SortedColumns bins(S.positions, S.columns, S.rows);
    const Index parts = 4 * threads;
    parallel_for(parts, threads, READING * A.rows * A.columns, [&](Index part) {
        const Range own = balanced_part(bins.starts.data(), S.rows, part, parts);
        for (Index j = own.first; j < own.end(); ++j) {
            const Matrix<T> bin = out.block({j, 1}, out.all_columns());
            const Range places{bins.starts[j], bins.starts[j + 1] - bins.starts[j]};
            fill_zeros(bin);
            add_pairwise(bin, places, 2 * RUN, 1, [&](Range some, Matrix<T> sum) {
                for (Index at = some.first; at < some.end(); ++at) {
                    const Index i = bins.order[at], coming = bins.order[std::min(at + 2, A.rows - 1)];
                    const double norm = add_row(sum.data, S.values[i], A.row(i), A.row(coming), A.columns);
                    if (norms) norms[i] = norm;
                }
            });
        }
    });
}

// Scattering a column's entries does not vectorise. Packing a strip of columns turns it into whole-vector updates.
template <class T>
void sketch_columns(CountSketch<T> S, const Data& A, Matrix<T> out, double* norms, int threads) {
    const Range all_rows{0, S.columns};
    const Pieces<double> pieces(MOST_PIECES, {norms, 1, norms ? all_rows.count : 0, 0});
    parallel_for(pieces.count, threads, READING * all_rows.count * out.columns, [&](Index piece) {
        const Range own = out.all_columns().part(piece, pieces.count, LANES<T>);
        Scratch<T> room(DEPTH, STRIP<T>), sums(own.count ? S.rows : 0, STRIP<T>);
        fill_zeros(pieces[piece]);
        for (Index j = own.first; j < own.end(); j += STRIP<T>) {
            const Range columns = own.from(j, STRIP<T>);
            const Index width = round_up(columns.count, LANES<T>);
            sums.clear();
            add_pairwise<T>(sums, all_rows, MOST_RUNS * std::max(RUN, S.rows), DEPTH, [&](Range some, Matrix<T> sum) {
                for (Index first = some.first; first < some.end(); first += DEPTH) {
                    const Range rows = some.from(first, DEPTH), next = all_rows.from(rows.end(), DEPTH);
                    const Data block = A.block(rows, columns);
                    Prefetcher coming = next.count ? Prefetcher(A.block(next, columns), rows.count) : Prefetcher();
                    pack(block, room);
                    for (Index i = 0; i < rows.count; ++i) {
                        coming.fetch();
                        axpy(sum.row(S.positions[first + i]), S.values[first + i], room.row(i), width);
                    }
                    if (!norms) continue;
                    block.visit([&](auto stored) { add_squared_norms<T>(stored, pieces[piece].data + first); });
                }
            });
            for (Index bin = 0; bin < S.rows; ++bin) assign(out.row(bin) + j, T{1}, sums.row(bin), columns.count);
        }
    });
    pieces.add_up();
}

// out = S A. `norms`, unless null, gets the squared norms of A's rows.
template <class T>
void sketch(CountSketch<T> S, const Data& A, Matrix<T> out, double* norms, int threads) {
    if (!A.is_by_rows()) return sketch_columns(S, A, out, norms, threads);
    A.visit([&](auto stored) { sketch_rows(S, stored, out, norms, threads); });
}

// out += L A Mᵀ, for an A that is given as a list of entries. Only the positions that they meet are read and checked.
inline void sketch_entries(CountSketch<float> L, CountSketch<float> M, const std::int64_t* rows,
                           const std::int64_t* columns, const double* entries, Index count, Matrix<double> out) {
    auto bin = [](CountSketch<float> S, Index i) { return S.positions ? checked(S.positions[i], S.rows) : i; };
    for (Index at = 0; at < count; ++at) {
        const Index i = checked(rows[at], L.columns), j = checked(columns[at], M.columns);
        out.row(bin(L, i))[bin(M, j)] += entries[at] * (L.values ? L.values[i] : 1) * (M.values ? M.values[j] : 1);
    }
}
