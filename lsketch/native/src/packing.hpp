// Copying blocks of a data matrix into the cache in one type and layout, while the next block is fetched from memory.

// `pack_typed` for an A that is stored by columns, in squares of side L.
template <int L, class T, class Entry>
void pack_squares(Matrix<const Entry> A, Matrix<T> out) {
    for (Index j = 0; j < round_up(A.columns, LANES<T>); j += L) {
        const Entry* columns[L];
        for (int c = 0; c < L; ++c) columns[c] = &A(0, std::min(j + c, A.columns - 1));
        if (A.rows < L) {
            for (Index i = 0; i < A.rows; ++i) {
                for (int c = 0; c < L; ++c) out.row(i)[j + c] = columns[c][i];
            }
            continue;
        }
        for (Index next = 0; next < A.rows; next += L) {
            const Index i = std::min(next, A.rows - L);  // the last square overlaps the one before
            Vector<T, L> square[L];
            for (int c = 0; c < L; ++c) square[c] = load<T, L>(columns[c] + i);
            transpose<L>(square);
            for (int r = 0; r < L; ++r) store(out.row(i + r) + j, square[r]);
        }
    }
}

// Writes A to `out`, whose rows are contiguous and have room for whole vectors. That room gets finite filler.
template <class T, class Entry>
void pack_typed(Matrix<const Entry> A, Matrix<T> out) {
    constexpr int L = LANES<T>;
    if (!A.is_by_rows()) return A.rows < L ? pack_squares<std::min(L, 8)>(A, out) : pack_squares<L>(A, out);
    const Index whole = A.columns / L * L;
    for (Index i = 0; i < A.rows; ++i) {
        for (Index j = 0; j < whole; j += L) store(out.row(i) + j, load<T>(A.row(i) + j));
    }
    for (Index i = 0; i < A.rows && whole < A.columns; ++i) {
        store(out.row(i) + whole, Vector<T>{});
        if (whole) store(out.row(i) + A.columns - L, load<T>(A.row(i) + A.columns - L));
        for (Index j = 0; j < A.columns && !whole; ++j) out.row(i)[j] = A.row(i)[j];
    }
}

template <class T>
Matrix<const T> pack(const Data& A, Matrix<T> room) {
    A.visit([&](auto stored) { pack_typed(stored, room); });
    return room.block({0, A.rows()}, {0, A.columns()});
}

// Into the second cache. The address may lie outside any array.
INLINE void prefetch(std::uintptr_t address) {
    __builtin_prefetch(reinterpret_cast<const void*>(address), 0, 2);
}

// Asks memory for a block a little at a time, so that its arrival overlaps with arithmetic.
class Prefetcher {
  public:
    Prefetcher() = default;

    // `calls` of `fetch` cover the block.
    template <class Entry>
    Prefetcher(Matrix<const Entry> block, Index calls) {
        if (!block.is_by_rows()) block = block.transposed();
        line_ = reinterpret_cast<std::uintptr_t>(block.data);
        pitch_ = block.row_step * sizeof(Entry);
        bytes_ = block.columns * sizeof(Entry);
        lines_left_ = block.rows;
        lines_per_call_ = ceil_div(block.rows, std::max<Index>(calls, 1));
    }

    Prefetcher(const Data& block, Index calls)
        : Prefetcher(block.visit([&](auto stored) { return Prefetcher(stored, calls); })) {}

    INLINE void fetch() {
        for (Index count = std::min(lines_per_call_, lines_left_); count > 0; --count, --lines_left_, line_ += pitch_) {
            for (std::uintptr_t at = line_ / CACHE_LINE * CACHE_LINE; at < line_ + bytes_; at += CACHE_LINE) {
                prefetch(at);
            }
        }
    }

  private:
    std::uintptr_t line_ = 0;
    Index pitch_ = 0, bytes_ = 0, lines_left_ = 0, lines_per_call_ = 0;
};

// out = A, whose rows need no room.
template <class T>
void copy(const Data& A, Matrix<T> out, int threads) {
    constexpr Index SIDE = 64;
    if (const auto* own = std::get_if<Matrix<const T>>(&A.stored); own && own->is_by_rows()) {
        for (Index i = 0; i < out.rows; ++i) std::copy_n(own->row(i), out.columns, out.row(i));
        return;
    }
    parallel_for(ceil_div(out.rows, SIDE), threads, 2 * READING * out.rows * out.columns, [&](Index band) {
        const Range rows = out.all_rows().from(band * SIDE, SIDE);
        alignas(CACHE_LINE) T room[SIDE][SIDE];
        for (Index j = 0; j < out.columns; j += SIDE) {
            const auto block = pack<T>(A.block(rows, out.all_columns().from(j, SIDE)), {room[0], SIDE, SIDE, SIDE});
            for (Index i = 0; i < rows.count; ++i)
                std::copy_n(block.row(i), block.columns, out.row(rows.first + i) + j);
        }
    });
}
