// Vector registers, by the vector extensions of GCC and Clang, and the level-1 loops that all kernels share.

template <class T, int Count>
struct VectorOf {
    typedef T type __attribute__((vector_size(Count * sizeof(T))));
};

template <class T>
constexpr int LANES = VECTOR_BYTES / sizeof(T);

template <class T, int Lanes = LANES<T>>
using Vector = typename VectorOf<T, Lanes>::type;

template <class T, class Entry, std::size_t... Lane>
INLINE auto convert(const Entry* entries, std::index_sequence<Lane...>) {
    using Wide = Vector<std::conditional_t<std::is_integral_v<Entry>, std::int32_t, Entry>, sizeof...(Lane)>;
    using Result = Vector<T, sizeof...(Lane)>;
    return __builtin_convertvector((Wide{entries[Lane]...}), Result);
}

// Entries of any type, at any alignment.
template <class T, int Lanes = LANES<T>, class Entry>
INLINE Vector<T, Lanes> load(const Entry* entries) {
    if constexpr (std::is_same_v<T, Entry>) {
        Vector<T, Lanes> vector;
        std::memcpy(&vector, entries, sizeof vector);
        return vector;
    } else {
        return convert<T>(entries, std::make_index_sequence<Lanes>());
    }
}

template <class Entry, class V>
INLINE void store(Entry* entries, V vector) {
    const auto converted =
        __builtin_convertvector(vector, typename VectorOf<Entry, sizeof vector / sizeof vector[0]>::type);
    std::memcpy(entries, &converted, sizeof converted);
}

template <class V>
INLINE auto sum_of_lanes(V vector) {
    using T = std::decay_t<decltype(vector[0])>;
    constexpr int count = sizeof(V) / sizeof(T);
    if constexpr (count == 2) {
        return vector[0] + vector[1];
    } else {
        typename VectorOf<T, count / 2>::type halves[2];
        std::memcpy(halves, &vector, sizeof vector);
        return sum_of_lanes(halves[0] + halves[1]);
    }
}

// Of the four blocks of side Half in each 2×2 group, swaps the two off the diagonal.
template <int Half, class V, std::size_t... Lane>
INLINE void swap_blocks(V& upper, V& lower, std::index_sequence<Lane...>) {
    constexpr int lanes = sizeof...(Lane);
    const V a = upper, b = lower;
#ifdef __clang__
    upper = __builtin_shufflevector(a, b, (Lane & Half ? Lane - Half + lanes : Lane)...);
    lower = __builtin_shufflevector(a, b, (Lane & Half ? Lane + lanes : Lane + Half)...);
#else
    upper = __builtin_shuffle(a, b, decltype(a < b){(Lane & Half ? Lane - Half + lanes : Lane)...});
    lower = __builtin_shuffle(a, b, decltype(a < b){(Lane & Half ? Lane + lanes : Lane + Half)...});
#endif
}

// A square of vectors, in registers (Eklundh's method).
template <int Lanes, int Half = Lanes / 2, class V>
INLINE void transpose(V* square) {
    for (int i = 0; i < Lanes; ++i) {
        if (!(i & Half)) swap_blocks<Half>(square[i], square[i + Half], std::make_index_sequence<Lanes>());
    }
    if constexpr (Half > 1) transpose<Lanes, Half / 2>(square);
}

// Lane j is the sum of the lanes of square[j]. The square is overwritten.
template <class T, int Half = LANES<T> / 2>
INLINE Vector<T> sums_of_lanes(Vector<T>* square) {
    UNROLLED for (int i = 0; i < Half; ++i) {
        swap_blocks<Half>(square[i], square[i + Half], std::make_index_sequence<LANES<T>>());
        square[i] += square[i + Half];
    }
    if constexpr (Half > 1) return sums_of_lanes<T, Half / 2>(square);
    return square[0];
}

// With zeros in all but the last `count` lanes.
template <class T>
INLINE Vector<T> last_lanes(Vector<T> vector, Index count) {
    static constexpr T lanes[] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
    return load<T>(lanes) >= static_cast<T>(LANES<T> - count) ? vector : Vector<T>{};
}

// y += factor · x.
template <class T, class Entry>
INLINE void axpy(T* y, T factor, const Entry* x, Index count) {
    Index at = 0;
    for (; at + LANES<T> <= count; at += LANES<T>) store(y + at, load<T>(y + at) + factor * load<T>(x + at));
    for (; at < count; ++at) y[at] += factor * x[at];
}

// y = factor · x.
template <class T, class Y, class Entry>
INLINE void assign(Y* y, T factor, const Entry* x, Index count) {
    Index at = 0;
    for (; at + LANES<T> <= count; at += LANES<T>) store(y + at, factor * load<T>(x + at));
    if (constexpr int HALF = LANES<T> / 2; at + HALF <= count) {
        store(y + at, factor * load<T, HALF>(x + at));
        at += HALF;
    }
    for (; at < count; ++at) y[at] = static_cast<Y>(factor * x[at]);
}

// In the precision T, by four sums that do not wait for each other.
template <class T, class X, class Y>
INLINE T dot(const X* x, const Y* y, Index count) {
    constexpr int L = LANES<T>;
    Vector<T> sums[4] = {};
    Index at = 0;
    for (; at + 4 * L <= count; at += 4 * L) {
        for (int v = 0; v < 4; ++v) sums[v] += load<T>(x + at + v * L) * load<T>(y + at + v * L);
    }
    for (; at + L <= count; at += L) sums[0] += load<T>(x + at) * load<T>(y + at);
    T sum = sum_of_lanes((sums[0] + sums[1]) + (sums[2] + sums[3]));
    for (; at < count; ++at) sum += static_cast<T>(x[at]) * static_cast<T>(y[at]);
    return sum;
}

// Calls body(std::integral_constant<int, count>) for a count from 1 to Most, so that its loops can stay in registers.
template <int Most, class Body>
INLINE void with_constant(Index count, Body body) {
    if (count >= Most) {
        body(std::integral_constant<int, Most>());
    } else if constexpr (Most > 1) {
        with_constant<Most - 1>(count, body);
    }
}

template <class T>
void fill_zeros(Matrix<T> out) {
    for (Index i = 0; i < out.rows; ++i) std::fill_n(out.row(i), out.columns, T{0});
}

// Sums of any length. Where terms repeat, a running sum of n of them is off by up to n / 6 roundings. Pairwise
// summation adds half a rounding for each doubling: Higham, "The accuracy of floating point summation" (1993).

constexpr Index RUN = 128;       // terms of a running sum
constexpr Index MOST_RUNS = 16;  // whose sums are added up in turn

template <class T>
void add_to(Matrix<T> total, Matrix<T> part) {
    for (Index i = 0; i < total.rows; ++i) axpy(total.row(i), T{1}, part.row(i), total.columns);
}

// total += the sum of the terms. add(some, sum) adds at most `most` of them to a sum, from a multiple of `unit` on.
template <class T, class Add>
void add_pairwise(Matrix<T> total, Range terms, Index most, Index unit, const Add& add) {
    if (terms.count <= most) return add(terms, total);
    add_pairwise(total, terms.part(0, 2, unit), most, unit, add);
    const auto second = Scratch<T>::zeros(total.rows, total.columns);
    add_pairwise<T>(second, terms.part(1, 2, unit), most, unit, add);
    add_to<T>(total, second);
}

// The same for a sum that is one number, which sum(some) returns.
template <class Sum>
double pairwise(Range terms, Index most, const Sum& sum) {
    if (terms.count <= most) return sum(terms);
    return pairwise(terms.part(0, 2, CACHE_LINE), most, sum) + pairwise(terms.part(1, 2, CACHE_LINE), most, sum);
}
