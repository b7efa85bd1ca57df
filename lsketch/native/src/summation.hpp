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
