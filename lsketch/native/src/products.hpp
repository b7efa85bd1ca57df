// Dense products in the manner of Goto and van de Geijn, "Anatomy of High-Performance Matrix Multiplication": the data
// matrix is packed into strips, and a tile of sums stays in registers. Vectors run along the data matrix's long side,
// so the other factor may be as thin as it likes. The order of every sum depends on the shapes alone.

constexpr int TILE_ROWS = VECTOR_REGISTERS / 4;
constexpr int TILE_VECTORS = 3;
template <class T>
constexpr Index STRIP = Index{TILE_VECTORS} * LANES<T>;

constexpr Index TERMS_PER_FETCH = 32;
constexpr Index DEPTH = RUN;                             // terms of a strip, which stays in the first cache
constexpr Index FUSED_ENTRIES = 1 << 15;                 // of the rows that `gram_times` takes at a time
constexpr Index PANEL_ROWS = 192, PANEL_COLUMNS = 1152;  // of a task's results, which stay in the second cache
constexpr Index MOST_DOT_ROWS = 16;                      // of a factor that does not repay transposing the other
constexpr Index LEAST_ALIGNED_LINES = 32;                // of the other, which repay a copy of that factor
constexpr Index FETCHED_BYTES = 1 << 13;                 // at least, which are on their way while `dot_tile` works
constexpr Index MOST_PIECES = 8;                         // of a long sum that threads share, however many they are
constexpr Index PIECE_TERMS = 512;                       // at least
constexpr Index PIECES_ENTRIES = 1 << 18;                // of all pieces' results together

inline Index piece_count(Index terms, Index results, Index most_entries = PIECES_ENTRIES) {
    Index pieces = MOST_PIECES;
    while (pieces > 1 && (pieces * PIECE_TERMS > terms || pieces * results > most_entries)) pieces /= 2;
    return pieces;
}

// sums = a · strip. Rows that `a` lacks repeat its last.
template <int Rows, int Vectors, class T>
void multiply_tile(Matrix<const T> a, Matrix<const T> strip, T (*sums)[STRIP<T>], Prefetcher& coming) {
    Vector<T> tile[Rows][Vectors] = {};
    const T* rows[Rows];
    for (int r = 0; r < Rows; ++r) rows[r] = a.row(std::min<Index>(r, a.rows - 1));
    for (Index first = 0; first < a.columns; first += TERMS_PER_FETCH) {
        coming.fetch();
        for (Index t = first; t < std::min(first + TERMS_PER_FETCH, a.columns); ++t) {
            Vector<T> b[Vectors];
            for (int v = 0; v < Vectors; ++v) b[v] = load<T>(strip.row(t) + v * LANES<T>);
            UNROLLED for (int r = 0; r < Rows; ++r) {
                UNROLLED for (int v = 0; v < Vectors; ++v) tile[r][v] += rows[r][t * a.column_step] * b[v];
            }
        }
    }
    UNROLLED for (int r = 0; r < Rows; ++r) {
        UNROLLED for (int v = 0; v < Vectors; ++v) store(sums[r] + v * LANES<T>, tile[r][v]);
    }
}

// out = factor · a · strip, or += if it `adds`.
template <class T, class Out>
void multiply_strip(Matrix<const T> a, Matrix<const T> strip, Matrix<Out> out, Out factor, bool adds,
                    Prefetcher& coming) {
    alignas(CACHE_LINE) T sums[TILE_ROWS][STRIP<T>];
    for (Index i = 0; i < a.rows; i += TILE_ROWS) {
        const Matrix<const T> rows = a.block(a.all_rows().from(i, TILE_ROWS), a.all_columns());
        with_constant<TILE_VECTORS>(ceil_div(strip.columns, LANES<T>), [&](auto vectors) {
            if (2 * rows.rows > TILE_ROWS) return multiply_tile<TILE_ROWS, vectors>(rows, strip, sums, coming);
            multiply_tile<TILE_ROWS / 2, vectors>(rows, strip, sums, coming);
        });
        for (Index r = 0; r < rows.rows; ++r) {
            if (adds) {
                axpy(out.row(i + r), factor, sums[r], out.columns);
            } else {
                assign(out.row(i + r), factor, sums[r], out.columns);
            }
        }
    }
}

// sums = a · linesᵀ, row by row, with vectors along the terms. Rows that either lacks repeat its last.
// Meanwhile it asks memory for the entries that lie so many bytes `ahead` of the lines.
template <int Rows, class T>
void dot_tile(Matrix<const T> a, Matrix<const T> lines, Index ahead, T* sums) {
    constexpr int L = LANES<T>;
    Vector<T> tile[round_up(Rows * TILE_VECTORS, L)] = {};
    const T *rows[Rows], *others[TILE_VECTORS];
    for (int r = 0; r < Rows; ++r) rows[r] = a.row(std::min<Index>(r, a.rows - 1));
    for (int v = 0; v < TILE_VECTORS; ++v) others[v] = lines.row(std::min<Index>(v, lines.rows - 1));
    auto add = [&](Index t, auto kept) __attribute__((always_inline)) {
        Vector<T> b[TILE_VECTORS];
        UNROLLED for (int v = 0; v < TILE_VECTORS; ++v) {
            b[v] = kept(load<T>(others[v] + t));
            prefetch(reinterpret_cast<std::uintptr_t>(others[v] + t) + ahead);
        }
        UNROLLED for (int r = 0; r < Rows; ++r) {
            const Vector<T> own = load<T>(rows[r] + t);
            UNROLLED for (int v = 0; v < TILE_VECTORS; ++v) tile[r * TILE_VECTORS + v] += own * b[v];
        }
    };
    Index t = 0;
    for (; t + L <= a.columns; t += L) add(t, [](Vector<T> all) { return all; });
    if (t < a.columns)
        add(a.columns - L, [&](Vector<T> overlapping) { return last_lanes<T>(overlapping, a.columns - t); });
    UNROLLED for (int at = 0; at < Rows * TILE_VECTORS; at += L) store(sums + at, sums_of_lanes<T>(tile + at));
}

// `multiply_runs` where both factors lie along the terms, so that nothing is transposed. Each lane sums one run.
template <class T>
void multiply_lines(Matrix<const T> a, Matrix<const T> lines, Matrix<T> out, T factor, bool adds) {
    const Scratch<T> aligned(lines.rows < LEAST_ALIGNED_LINES ? 0 : a.rows, a.columns);
    if (aligned.rows) a = pack<T>(a, aligned);
    const Index runs = ceil_div(a.columns, RUN * LANES<T>);
    const Index tiles_ahead = ceil_div(FETCHED_BYTES, TILE_VECTORS * a.columns * sizeof(T));
    const Index ahead = tiles_ahead * TILE_VECTORS * lines.row_step * Index{sizeof(T)};
    T sums[round_up(TILE_ROWS * TILE_VECTORS, LANES<T>)];
    for (Index j = 0; j < lines.rows; j += TILE_VECTORS) {
        const Range own = lines.all_rows().from(j, TILE_VECTORS);
        for (Index run = 0; run < runs; ++run) {
            const Range terms = a.all_columns().part(run, runs, LANES<T>);
            for (Index i = 0; i < a.rows; i += TILE_ROWS) {
                const Matrix<const T> rows = a.block(a.all_rows().from(i, TILE_ROWS), terms);
                const auto tile = 2 * rows.rows > TILE_ROWS ? dot_tile<TILE_ROWS, T> : dot_tile<TILE_ROWS / 2, T>;
                tile(rows, lines.block(own, terms), ahead, sums);
                for (Index r = 0; r < rows.rows; ++r) {
                    T* results = out.row(i + r) + j;
                    for (Index v = 0; v < own.count; ++v)
                        results[v] = (adds || run ? results[v] : 0) + factor * sums[r * TILE_VECTORS + v];
                }
            }
        }
    }
}

// `multiply` for at most MOST_RUNS runs of terms. It visits B's blocks in about the order of its memory.
template <class T>
void multiply_runs(Matrix<const T> a, const Data& B, Matrix<T> out, T factor, bool adds) {
    if (a.columns == 0 && !adds) fill_zeros(out);
    if (a.columns == 0 || out.rows == 0 || out.columns == 0) return;
    const auto* own = std::get_if<Matrix<const T>>(&B.stored);
    if (own && own->row_step == 1 && a.is_by_rows() && a.rows <= MOST_DOT_ROWS && a.columns >= DEPTH) {
        return multiply_lines(a, own->transposed(), out, factor, adds);
    }
    const Index span = B.is_by_rows() ? DEPTH : a.columns;  // terms before the next strip's turn
    struct Block {
        Range terms, columns;
    };
    auto after = [&](Block block) -> Block {
        const Range terms = a.all_columns(), columns = out.all_columns();
        if (block.terms.end() % span && block.terms.end() < terms.end()) {
            return {terms.from(block.terms.end(), DEPTH), block.columns};
        }
        if (block.columns.end() < columns.end()) {
            return {terms.from(block.terms.first / span * span, DEPTH), columns.from(block.columns.end(), STRIP<T>)};
        }
        return {terms.from(block.terms.end(), DEPTH), columns.from(0, STRIP<T>)};
    };
    Scratch<T> room(DEPTH, STRIP<T>);
    Block block{a.all_columns().from(0, DEPTH), out.all_columns().from(0, STRIP<T>)};
    for (Block next; block.terms.count; block = next) {
        next = after(block);
        const Index fetches = ceil_div(a.rows, TILE_ROWS) * ceil_div(block.terms.count, TERMS_PER_FETCH);
        Prefetcher coming = next.terms.count ? Prefetcher(B.block(next.terms, next.columns), fetches) : Prefetcher();
        // A block that few tiles use is not worth packing.
        const bool is_ready = own && own->is_by_rows() && block.columns.count == STRIP<T> && a.rows <= 2 * TILE_ROWS;
        const Matrix<const T> strip =
            is_ready ? own->block(block.terms, block.columns) : pack(B.block(block.terms, block.columns), room);
        multiply_strip<T, T>(a.block(a.all_rows(), block.terms), strip, out.block(out.all_rows(), block.columns),
                             factor, adds || block.terms.first, coming);
    }
}

// `matmul` on one thread.
template <class T>
void multiply(Matrix<const T> a, const Data& B, Matrix<T> out, T factor = 1, bool adds = false) {
    add_pairwise(out, a.all_columns(), MOST_RUNS * DEPTH, DEPTH, [&](Range terms, Matrix<T> sum) {
        multiply_runs(a.block(a.all_rows(), terms), B.block(terms, out.all_columns()), sum, factor,
                      adds || terms.first);
    });
}

// The results of a long sum's pieces. The first piece's go straight to `out`.
template <class T>
class Pieces {
  public:
    Pieces(Index count, Matrix<T> out) : count(count), out_(out), others_((count - 1) * out.rows, out.columns) {}

    Matrix<T> operator[](Index piece) const {
        return piece ? others_.block({(piece - 1) * out_.rows, out_.rows}, out_.all_columns()) : out_;
    }

    void add_up() const {
        for (Index piece = 1; piece < count; ++piece) add_to(out_, (*this)[piece]);
    }

    const Index count;

  private:
    Matrix<T> out_;
    Scratch<T> others_;
};

// out = factor · a · B, or += if it `adds`.
template <class T>
void matmul(Matrix<const T> a, const Data& B, Matrix<T> out, T factor, bool adds, int threads) {
    const Pieces<T> pieces(piece_count(a.columns, out.rows * out.columns), out);
    const Index down = ceil_div(out.rows, PANEL_ROWS);
    const Index wanted =
        round_up(ceil_div(out.columns, PANEL_COLUMNS), ceil_div(threads, std::max<Index>(pieces.count * down, 1)));
    const Index across = std::min(wanted, ceil_div(out.columns, STRIP<T>));
    const double work = (out.rows + READING) * out.columns * a.columns;
    parallel_for(pieces.count * down * across, threads, work, [&](Index task) {
        const Index piece = task / down / across;
        const Range terms = a.all_columns().part(piece, pieces.count, LANES<float>);
        const Range rows = out.all_rows().part(task % down, down, TILE_ROWS);
        const Range columns = out.all_columns().part(task / down % across, across, STRIP<T>);
        if (down > 1 && terms.count <= DEPTH) Prefetcher(a.block(rows, terms), 1).fetch();  // `a` is then the large one
        multiply(a.block(rows, terms), B.block(terms, columns), pieces[piece].block(rows, columns), factor,
                 adds && !piece);
    });
    pieces.add_up();
}

// out = x · AᵀA from one read of A, whose rows are multiplied twice while they are in the cache.
template <class T>
void gram_times(Matrix<const T> x, const Data& A, Matrix<T> out, int threads) {
    const Range all_rows{0, A.rows()}, columns{0, A.columns()};
    const Index height = round_up(std::min(ceil_div(FUSED_ENTRIES, columns.count + 1), 2 * RUN), STRIP<T>);
    const Pieces<T> pieces(all_rows.count < 2 * height ? 1 : MOST_PIECES, out);
    parallel_for(pieces.count, threads, 2.0 * x.rows * all_rows.count * columns.count, [&](Index piece) {
        const Range own = all_rows.part(piece, pieces.count, STRIP<T>);
        Scratch<T> room(x.rows, height);
        fill_zeros(pieces[piece]);
        add_pairwise(pieces[piece], own, MOST_RUNS * height, height, [&](Range some, Matrix<T> sum) {
            for (Index first = some.first; first < some.end(); first += height) {
                const Data rows = A.block(some.from(first, height), columns);
                const Matrix<T> image = room.block(x.all_rows(), {0, rows.rows()});
                multiply(x, rows.transposed(), image);
                multiply<T>(image, rows, sum, 1, true);
            }
        });
    });
    pieces.add_up();
}

// Terms of the Gram matrix that are summed in T. Float32 sums so many products of bytes exactly.
constexpr Index GRAM_DEPTH = 256;
template <class T>
constexpr Index BAND = std::min(TILE_ROWS, LANES<T>);  // rows of a tile, of which a strip has a whole number
constexpr Index GRAM_PIECES_ENTRIES = 1 << 21;         // threads that share a piece must both pack it

// Adds the terms of A, with `shifts` taken off its rows, to the lower triangle of `out`: to those bands of BAND
// rows whose index is `share` modulo `shares`. A strip stays in the first cache while the bands pass by.
template <class T>
void add_to_gram(const Data& A, const double* shifts, Matrix<double> out, Index share, Index shares) {
    const Range terms{0, A.rows()}, columns = out.all_columns();
    const Index strips = ceil_div(columns.count, STRIP<T>);
    const Index depth = std::min(GRAM_DEPTH, terms.count);
    const Scratch<T> room(2, strips * depth * STRIP<T>);
    for (Index first = 0; first < terms.count; first += depth) {
        const Range own = terms.from(first, depth), next = terms.from(own.end(), depth);
        auto strip_at = [&](Index j) { return Matrix<T>{room.row(0) + j * depth, own.count, STRIP<T>, STRIP<T>}; };
        auto band_at = [&](Index i) { return Matrix<T>{room.row(1) + i * depth, own.count, BAND<T>, BAND<T>}; };
        auto is_own = [&](Index i) { return i / BAND<T> % shares == share; };
        for (Index j = 0; j < columns.count; j += STRIP<T>) {
            const Range some = columns.from(j, STRIP<T>);
            const Matrix<T> strip = strip_at(j);
            pack(A.block(own, some), strip);
            for (Index t = 0; t < own.count && shifts; ++t) {
                const T shift = static_cast<T>(shifts[first + t]);
                for (T* at = strip.row(t); at < strip.row(t) + some.count; at += LANES<T>)
                    store(at, load<T>(at) - shift);
            }
            for (Index i = j; i < some.end(); i += BAND<T>) {
                for (Index t = 0; t < own.count && is_own(i); ++t) {
                    std::memcpy(band_at(i).row(t), strip.row(t) + i - j, BAND<T> * sizeof(T));
                }
            }
        }

        const Index tiles = ceil_div(strips * ceil_div(columns.count, BAND<T>), 2 * shares);
        Prefetcher coming =
            next.count ? Prefetcher(A.block(next, columns), tiles * depth / TERMS_PER_FETCH) : Prefetcher();
        for (Index j = 0; j < columns.count; j += STRIP<T>) {
            for (Index i = j; i < columns.count; i += BAND<T>) {
                if (!is_own(i)) continue;
                const Range rows = columns.from(i, BAND<T>);
                Matrix<T> band = band_at(i), strip = strip_at(j);
                band.columns = rows.count;
                strip.columns = std::min(STRIP<T>, std::min(round_up(rows.end(), LANES<T>), columns.count) - j);
                const Matrix<double> totals = out.block(rows, {j, strip.columns});
                Prefetcher(Matrix<const double>(totals), 1).fetch();
                multiply_strip<T, double>(band.transposed(), strip, totals, 1, true, coming);
            }
        }
    }
}

// `add_to_gram` for a few contiguous columns, which need no packing.
template <class T>
void add_to_thin_gram(Matrix<const T> lines, Matrix<double> out) {
    const Index runs = ceil_div(lines.columns, RUN * LANES<T>);
    const Scratch<T> sums(out.rows, out.columns);
    for (Index run = 0; run < runs; ++run) {
        const Matrix<const T> some = lines.block(lines.all_rows(), lines.all_columns().part(run, runs, LANES<T>));
        multiply_lines<T>(some, some, sums, 1, false);
        for (Index i = 0; i < out.rows; ++i) axpy(out.row(i), 1.0, sums.row(i), out.columns);
    }
}

// out = AᵀA, as the float64 total of short sums in T. Beside float32's rounding, that of the total is nothing.
// Any `shifts`, rounded to T, are first taken off A's rows.
template <class T>
void gram(const Data& A, const double* shifts, Matrix<double> out, int threads) {
    const auto* stored = std::get_if<Matrix<const T>>(&A.stored);
    const bool is_thin = stored && stored->row_step == 1 && !shifts && out.rows <= MOST_DOT_ROWS && A.rows() >= DEPTH;
    auto pieces_for = [&](Index terms) { return piece_count(terms, out.rows * out.columns, GRAM_PIECES_ENTRIES); };
    const Index most = std::is_same_v<T, float> ? A.rows() : pieces_for(A.rows()) * MOST_RUNS * GRAM_DEPTH;
    fill_zeros(out);
    add_pairwise(out, {0, A.rows()}, most, GRAM_DEPTH, [&](Range terms, Matrix<double> sum) {
        const Pieces<double> pieces(pieces_for(terms.count), sum);
        const Index shares = is_thin ? 1 : std::min(ceil_div(threads, pieces.count), ceil_div(out.rows, STRIP<T>));
        const double work = (out.rows / 2.0 + READING) * out.rows * terms.count;
        for (Index piece = 1; piece < pieces.count; ++piece) fill_zeros(pieces[piece]);
        parallel_for(pieces.count * shares, threads, work, [&](Index task) {
            const Index piece = task / shares;
            const Range own = terms.part(piece, pieces.count, LANES<float>);
            if (is_thin) return add_to_thin_gram(stored->block(own, out.all_columns()).transposed(), pieces[piece]);
            add_to_gram<T>(A.block(own, out.all_columns()), shifts ? shifts + own.first : nullptr, pieces[piece],
                           task % shares, shares);
        });
        pieces.add_up();
    });
    for (Index first = 0; first < out.rows; first += LANES<float>) {  // mirrors the triangle, a few columns at a time
        for (Index j = 0; j < std::min(first + LANES<float>, out.rows); ++j) {
            for (Index i = std::max(first, j + 1); i < std::min(first + LANES<float>, out.rows); ++i)
                out(j, i) = out(i, j);
        }
    }
}
