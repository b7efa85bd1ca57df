// Products with a sparse sketch, and the squared norms of a matrix's rows. Each reads the matrix once.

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

// A sketch's entries in the order of their bins, by a counting sort. Bin j's run begins at order[starts[j]].
struct SortedEntries {
    std::vector<Index> starts, order;

    SortedEntries(const std::int64_t* positions, Index entries, Index bins) : starts(bins + 2), order(entries) {
        for (Index e = 0; e < entries; ++e) ++starts[positions[e] + 2];
        std::partial_sum(starts.begin(), starts.end(), starts.begin());
        for (Index e = 0; e < entries; ++e) order[starts[positions[e] + 1]++] = e;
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

// For a CountSketch and an A that is stored by rows. Each thread fills whole bins.
template <class T, class Entry>
void sketch_rows(SparseSketch<T> S, Matrix<const Entry> A, Matrix<T> out, double* norms, int threads) {
    const SortedEntries bins(S.positions, S.entries, S.rows);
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

constexpr int SCATTERED_VECTORS = 8;  // of a row, which stay in registers while they go to its bins
constexpr Index SCATTERED_ROWS = 32;  // which are packed at a time, and stay in the first cache beside the bins

// sum += S's entries in the columns `rows`, times these `packed` rows of A.
template <int Vectors, class T>
void scatter_rows(const SparseSketch<T> S, Range rows, Index& entry, const Matrix<const T> packed, const Matrix<T> sum,
                  Prefetcher& coming) {
    Index e = entry;
    for (Index i = 0; i < rows.count; ++i) {
        coming.fetch();
        Vector<T> row[Vectors];
        for (int v = 0; v < Vectors; ++v) row[v] = load<T>(packed.row(i) + v * LANES<T>);
        for (; e < S.entries && S.source(e) == rows.first + i; ++e) {
            T* bin = sum.row(S.positions[e]);
            const T value = S.values[e];
            for (int v = 0; v < Vectors; ++v) store(bin + v * LANES<T>, load<T>(bin + v * LANES<T>) + value * row[v]);
        }
    }
    entry = e;
}

// Scattering a column's entries does not vectorise. Packing a strip of columns turns it into whole-vector updates, and
// a row that goes to several bins is read once.
template <class T>
void sketch_strips(SparseSketch<T> S, const Data& A, Matrix<T> out, double* norms, int threads) {
    // Stored columns are read in long runs, and few of them at a time.
    const Index width = A.is_by_rows() ? SCATTERED_VECTORS * LANES<T> : STRIP<T>;
    const Index height = A.is_by_rows() ? SCATTERED_ROWS : DEPTH;
    const Range all_rows{0, S.columns};
    const Index count = std::min(MOST_PIECES, 2 * ceil_div(out.columns, 2 * width));
    const Pieces<double> pieces(count, {norms, 1, norms ? all_rows.count : 0, 0});
    parallel_for(pieces.count, threads, READING * S.entries * out.columns, [&](Index piece) {
        const Range own = out.all_columns().part(piece, pieces.count, LANES<T>);
        Scratch<T> room(height, width), sums(own.count ? S.rows : 0, width);
        fill_zeros(pieces[piece]);
        for (Index strip = 0, strips = ceil_div(own.count, width); strip < strips; ++strip) {
            const Range columns = own.part(strip, strips, LANES<T>);
            sums.clear();
            add_pairwise<T>(sums, all_rows, MOST_RUNS * std::max(RUN, S.rows), DEPTH, [&](Range some, Matrix<T> sum) {
                Index entry = S.entries_in(some).first;
                for (Index first = some.first; first < some.end(); first += DEPTH) {
                    const Range block = some.from(first, DEPTH), next = all_rows.from(block.end(), DEPTH);
                    Prefetcher coming = next.count ? Prefetcher(A.block(next, columns), block.count) : Prefetcher();
                    for (Index at = first; at < block.end(); at += height) {
                        const Range rows = block.from(at, height);
                        const auto packed = pack(A.block(rows, columns), room);
                        with_constant<SCATTERED_VECTORS>(ceil_div(columns.count, LANES<T>), [&](auto vectors) {
                            scatter_rows<vectors, T>(S, rows, entry, packed, sum, coming);
                        });
                    }
                    if (!norms) continue;
                    double* own_norms = pieces[piece].data + first;
                    A.block(block, columns).visit([&](auto stored) { add_squared_norms<T>(stored, own_norms); });
                }
            });
            for (Index bin = 0; bin < S.rows; ++bin) {
                assign(out.row(bin) + columns.first, T{1}, sums.row(bin), columns.count);
            }
        }
    });
    pieces.add_up();
}

// out = S A. `norms`, unless null, gets the squared norms of A's rows.
template <class T>
void sketch(SparseSketch<T> S, const Data& A, Matrix<T> out, double* norms, int threads) {
    if (S.sources && norms) A.visit([&](auto stored) { squared_row_norms<T>(stored, norms, threads); });
    if (S.sources || !A.is_by_rows()) return sketch_strips(S, A, out, S.sources ? nullptr : norms, threads);
    A.visit([&](auto stored) { sketch_rows(S, stored, out, norms, threads); });
}

// out += L A Mᵀ, for an A that is given as a list of entries. Only the positions that they meet are read and checked.
inline void sketch_entries(SparseSketch<float> L, SparseSketch<float> M, const std::int64_t* rows,
                           const std::int64_t* columns, const double* entries, Index count, Matrix<double> out) {
    auto bin = [](SparseSketch<float> S, Index i) { return S.positions ? checked(S.positions[i], S.rows) : i; };
    for (Index at = 0; at < count; ++at) {
        const Index i = checked(rows[at], L.columns), j = checked(columns[at], M.columns);
        out.row(bin(L, i))[bin(M, j)] += entries[at] * (L.values ? L.values[i] : 1) * (M.values ? M.values[j] : 1);
    }
}

// The proxy loss and its gradient for one dense matrix, whole, so that threads do not queue for Python's lock between
// its small steps. sketch/loss.py names the terms, and linalg/basis.py the limits.

// Makes the rows of B orthonormal, except that zero rows stay so. Returns the matrix that did it, if it is safe.
inline std::optional<Scratch<double>> orthonormalise_rows(Scratch<float>& B, BasisLimits limits,
                                                          double most_condition) {
    const Index m = B.rows;
    Scratch<double> R(m, m), inverse(m, m);
    Scratch<float> rows(m, B.columns);
    if (!cholesky_qr<float>(B.transposed(), limits, true, rows, R, inverse, 1)) return std::nullopt;
    double squared_condition = 0;
    for (Index j = 0; j < m; ++j) {
        double squared_norm = 0;
        for (Index i = 0; i <= j; ++i) squared_norm += R(i, j) * R(i, j);
        squared_condition += squared_norm * dot<double>(inverse.row(j), inverse.row(j), m);
    }
    if (!(squared_condition < most_condition)) return std::nullopt;
    std::swap(B, rows);
    return packed_as<double>(inverse.transposed());
}

// slope[e] = A[sources[e]] · by_bin[positions[e]].
inline void dot_with_bins(const Data& A, SparseSketch<float> S, Matrix<const float> by_bin, float* slope) {
    const Range all_rows{0, A.rows()};
    const Scratch<float> room(LANES<float>, by_bin.columns);
    for (Index first = 0; first < all_rows.count; first += room.rows) {
        const auto rows = pack(A.block(all_rows.from(first, room.rows), by_bin.all_columns()), room);
        const Range entries = S.entries_in({first, rows.rows});
        for (Index e = entries.first; e < entries.end(); ++e) {
            slope[e] = dot<float>(rows.row(S.source(e) - first), by_bin.row(S.positions[e]), rows.columns);
        }
    }
}

// The sum of the top k Ritz values in row(SA), of a matrix `like` with A's Gram matrix; NaN if SA is close to losing
// rank or a product is not finite. `slope`, unless null, gets its gradient in S's values.
inline double captured_energy(SparseSketch<float> S, const Data& A, const Data& like, Index k, BasisLimits limits,
                              double most_condition, float* slope) {
    const Index m = S.rows, n = like.rows(), d = A.columns();
    Scratch<float> basis(m, d), image(m, n);
    sketch<float>(S, A, basis, nullptr, 1);
    const auto mix = orthonormalise_rows(basis, limits, most_condition);
    if (!mix) return std::nan("");
    multiply<float>(basis, like.transposed(), image);
    const Scratch<double> G(m, m), vectors(slope ? k : 0, m), C(k, m);
    gram<float>(image.transposed(), nullptr, G, 1);
    std::vector<double> values(k);
    if (!eigenpairs<double>(G, values.data(), k, vectors, 1)) return std::nan("");

    if (slope) {
        const Scratch<float> left(k, n), pull(k, d), inside(k, m), by_bin(m, d);
        multiply<float>(packed_as<float>(vectors), image, left);
        multiply<float>(left, like, pull);
        multiply<float>(pull, basis.transposed(), inside);
        multiply<float>(inside, basis, pull, -1, true);
        multiply<double>(vectors, *mix, C);
        multiply<float>(packed_as<float>(C.transposed()), pull, by_bin, 2);
        dot_with_bins(A, S, by_bin, slope);
    }
    return std::accumulate(values.begin(), values.end(), 0.0);
}
