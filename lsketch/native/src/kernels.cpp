// The kernels for one instruction set, and their bindings. CMakeLists.txt compiles this file once for each set.
//
// Only the kernels' own headers get that set, and each copy has a namespace of its own. A flag such as -mavx2 would
// also reach the inline functions of libraries, of which the linker keeps one copy for all.

#include <nanobind/stl/optional.h>
#include <nanobind/stl/pair.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include <atomic>
#include <cmath>
#include <cstring>
#include <limits>
#include <numeric>
#include <random>
#include <utility>
#include <vector>

#include "arguments.hpp"
#include "team.hpp"

#define INLINE inline __attribute__((always_inline))
#define PRAGMA_OF(text) _Pragma(#text)
#define PRAGMA(text) PRAGMA_OF(text)
#define UNROLLED PRAGMA(GCC unroll 8)  // early, so that an array of vectors never leaves the registers

namespace lsketch::LSKETCH_TARGET {

#if defined(LSKETCH_FEATURES) && defined(__clang__)
PRAGMA(clang attribute push(__attribute__((target(LSKETCH_FEATURES))), apply_to = function))
#elif defined(LSKETCH_FEATURES)
PRAGMA(GCC push_options)
PRAGMA(GCC target(LSKETCH_FEATURES))
#endif

constexpr int VECTOR_BYTES = LSKETCH_VECTOR_BYTES;
constexpr int VECTOR_REGISTERS = VECTOR_BYTES == 64 ? 32 : 16;

// These headers are parts of this file: they include nothing, and each builds on those above it.
#include "vectors.hpp"
#include "packing.hpp"
#include "products.hpp"
#include "symmetric.hpp"
#include "basis.hpp"
#include "sketching.hpp"
#include "sparse.hpp"
#include "moments.hpp"
#include "placement.hpp"
#include "kmeans.hpp"

#if defined(LSKETCH_FEATURES) && defined(__clang__)
PRAGMA(clang attribute pop)
#elif defined(LSKETCH_FEATURES)
PRAGMA(GCC pop_options)
#endif

// _lsketch_native.pyi and lsketch/native/__init__.py give the arguments' shapes.
void bind(nb::module_ module) {
    auto define = [&](const char* name, auto function) {
        module.def(name, function, nb::call_guard<nb::gil_scoped_release>());
    };

    define("copy", [](const In& A, const Out& out, int threads) {
        const Data matrix = data(A, "A");
        with_float(out, [&](auto number) {
            copy(matrix, by_rows<decltype(number)>(out, "out", matrix.rows(), matrix.columns()),
                 checked_threads(threads));
        });
    });
    define("matmul", [](const In& a, const In& B, const Out& out, double factor, bool adds, int threads) {
        with_float(out, [&](auto number) {
            using T = decltype(number);
            const auto left = strided<const T>(a, "a");
            const Data right = data(B, "B", left.columns);
            matmul<T>(left, right, by_rows<T>(out, "out", left.rows, right.columns()), factor, adds,
                      checked_threads(threads));
        });
    });
    define("gram_times", [](const In& x, const In& A, const Out& out, int threads) {
        with_float(out, [&](auto number) {
            using T = decltype(number);
            const auto left = strided<const T>(x, "x");
            const auto result = by_rows<T>(out, "out", left.rows, left.columns);
            gram_times<T>(left, data(A, "A", ANY, left.columns), result, checked_threads(threads));
        });
    });
    define("gram", [](const In& A, const std::optional<In>& shifts, bool in_single, const Out& out, int threads) {
        const Data matrix = data(A, "A");
        const auto result = by_rows<double>(out, "out", matrix.columns(), matrix.columns());
        const double* of_rows = shifts ? contiguous<const double>(*shifts, "shifts", {matrix.rows()}) : nullptr;
        (in_single ? gram<float> : gram<double>)(matrix, of_rows, result, checked_threads(threads));
    });

    define("squared_row_norms", [](const In& A, bool in_single, const Out& out, int threads) {
        data(A, "A").visit([&](auto stored) {
            using Entry = std::remove_const_t<typename decltype(stored)::Entry>;
            double* norms = contiguous<double>(out, "out", {stored.rows});
            (in_single ? squared_row_norms<float, Entry> : squared_row_norms<double, Entry>)(stored, norms,
                                                                                             checked_threads(threads));
        });
    });
    define("sketch", [](const SketchArrays& S, const In& A, const Out& out, const std::optional<Out>& norms,
                        int threads) {
        with_float(out, [&](auto number) {
            using T = decltype(number);
            const Data matrix = data(A, "A");
            const auto result = by_rows<T>(out, "out", ANY, matrix.columns());
            double* row_norms = norms ? contiguous<double>(*norms, "norms", {matrix.rows()}) : nullptr;
            const auto sparse = sparse_sketch_of<T>(S, result.rows, matrix.rows());
            sketch(sparse, matrix, result, row_norms, checked_threads(threads));
        });
    });
    define("sketch_entries", [](const std::optional<SketchArrays>& L, const std::optional<SketchArrays>& M,
                                const In& rows, const In& columns, const In& entries, const Out& out) {
        const auto total = by_rows<double>(out, "out");
        const Index count = entries.size();
        sketch_entries(unread_sketch(L, total.rows), unread_sketch(M, total.columns),
                       contiguous<const std::int64_t>(rows, "rows", {count}),
                       contiguous<const std::int64_t>(columns, "columns", {count}),
                       contiguous<const double>(entries, "entries", {count}), count, total);
    });

    define("sparse_times", [](const CsrArrays& A, const In& X, const Out& out, int threads) {
        const Data right = data(X, "X");
        with_csr(A, right.rows(), [&](auto csr, auto number) {
            sparse_times(csr, right, by_rows<decltype(number)>(out, "out", csr.rows, right.columns()),
                         checked_threads(threads));
        });
    });
    define("sparse_sketch", [](const SketchArrays& S, const CsrArrays& A, const Out& out) {
        require(out.ndim() == 2, "out", "be a matrix");
        with_csr(A, out.shape(1), [&](auto csr, auto number) {
            using T = decltype(number);
            sparse_sketch(sparse_sketch_of<T>(S, out.shape(0), csr.rows), csr, by_rows<T>(out, "out"));
        });
    });
    define("sparse_transpose", [](const CsrArrays& A, const Out& starts, const Out& indices, const Out& values) {
        require(starts.size() > 0, "starts", "have an entry");
        with_csr(A, starts.size() - 1, [&](auto csr, auto number) {
            using I = std::decay_t<decltype(*csr.starts)>;
            require(csr.rows <= std::numeric_limits<I>::max(), "indices", "have a type that holds the number of rows");
            sparse_transpose(csr, contiguous<I>(starts, "starts", {ANY}),
                             contiguous<I>(indices, "indices", {csr.entries()}),
                             contiguous<decltype(number)>(values, "values", {csr.entries()}));
        });
    });

    define("cholesky", [](const In& G, double shift, double least_pivot, const Out& R, const Out& inverse) {
        const Index n = by_rows<const double>(G, "G").rows;
        return cholesky(by_rows<const double>(G, "G", n, n), shift, least_pivot, by_rows<double>(R, "R", n, n),
                        by_rows<double>(inverse, "inverse", n, n));
    });
    define("cholesky_qr", [](const In& Z, std::tuple<int, double, double, double> limits, bool allows_gaps,
                             const Out& rows, const Out& R, const Out& inverse, int threads) {
        const Data matrix = data(Z, "Z");
        const Index w = matrix.columns();
        const auto [rounds, least_pivot, shift, magnification] = limits;
        const BasisLimits own{rounds, least_pivot, shift, magnification};
        bool is_found = false;
        with_float(rows, [&](auto number) {
            is_found = cholesky_qr(matrix, own, allows_gaps, by_rows<decltype(number)>(rows, "rows", w, matrix.rows()),
                                   by_rows<double>(R, "R", w, w), by_rows<double>(inverse, "inverse", w, w),
                                   checked_threads(threads));
        });
        return is_found;
    });
    define("extend_basis", [](const Out& basis, const In& Z, Index likely, const Out& witnesses, Index seen,
                              std::tuple<int, double, double, double, double, double, double> limits,
                              const Out& coordinates, int threads) {
        return with_float(basis, [&](auto number) {
            using T = decltype(number);
            const auto rows = by_rows<T>(basis, "basis");
            const Data block = data(Z, "Z", rows.columns);
            const Index w = block.columns();
            require(0 < w && 0 <= seen && seen + w <= rows.rows, "basis", "have room for Z after what was seen");
            const auto [rounds, least_pivot, shift, magnification, growth, cancellation, overlap] = limits;
            return extend_basis<T>(rows, block, likely, {by_rows<T>(witnesses, "witnesses", ANY, rows.columns), seen},
                                   {rounds, least_pivot, shift, magnification}, {growth, cancellation, overlap},
                                   by_rows<double>(coordinates, "coordinates", w, rows.rows), checked_threads(threads));
        });
    });
    define("eigenpairs", [](const In& G, bool in_single, const Out& values, const Out& vectors, int threads) {
        require(G.ndim() == 3 && values.ndim() == 2 && vectors.ndim() == 3, "G, values and vectors",
                "have a leading axis");
        const Index stack = G.shape(0), n = G.shape(1), count = values.shape(1), wanted = vectors.shape(1);
        require(wanted <= count && count <= n && n > 0, "values", "be no fewer than the vectors, and fit G");
        const double* grams = contiguous<const double>(G, "G", {stack, n, n});
        double* all_values = contiguous<double>(values, "values", {stack, count});
        double* all_vectors = contiguous<double>(vectors, "vectors", {stack, wanted, n});
        std::atomic<bool> are_all_found{true};
        parallel_for(stack, checked_threads(threads), 16.0 * stack * n * n * n, [&](Index at) {
            const auto solve = in_single ? eigenpairs<float> : eigenpairs<double>;
            const Matrix<double> own{all_vectors + at * wanted * n, wanted, n, n};
            if (!solve({grams + at * n * n, n, n, n}, all_values + at * count, count, own, stack == 1 ? threads : 1)) {
                are_all_found = false;
            }
        });
        return are_all_found.load();
    });

    define("column_sums", [](const In& X, const In& shift, const Out& out, int threads) {
        data(X, "X").visit([&](auto stored) {
            require(stored.is_by_rows(), "X", "have contiguous rows");
            column_sums(stored, contiguous<const double>(shift, "shift", {stored.columns}),
                        by_rows<double>(out, "out", 3, stored.columns), checked_threads(threads));
        });
    });
    define("centre", [](const In& X, const In& gaps, const In& shift, const In& scales, const Out& out, int threads) {
        data(X, "X").visit([&](auto stored) {
            require(stored.is_by_rows(), "X", "have contiguous rows");
            auto feature = [&](const In& array, const char* name) {
                return contiguous<const double>(array, name, {stored.columns});
            };
            with_float(out, [&](auto number) {
                centre(stored, feature(gaps, "gaps"), feature(shift, "shift"), feature(scales, "scales"),
                       by_rows<decltype(number)>(out, "out", stored.rows, stored.columns), checked_threads(threads));
            });
        });
    });

    define("captured_energy",
           [](const SketchArrays& S, Index m, const In& A, const In& like, Index rank,
              std::tuple<int, double, double, double, double> limits, const std::optional<Out>& slope) {
               const Data matrix = data(A, "A");
               require(0 < rank && rank <= m, "rank", "lie between 1 and m");
               const auto [rounds, least_pivot, shift, magnification, squared_condition] = limits;
               const auto sparse = sparse_sketch_of<float>(S, m, matrix.rows());
               return captured_energy(sparse, matrix, data(like, "like", ANY, matrix.columns()), rank,
                                      {rounds, least_pivot, shift, magnification}, squared_condition,
                                      slope ? contiguous<float>(*slope, "slope", {sparse.entries}) : nullptr);
           });
    define("score_rows", [](const In& grams, const In& bin_energies, const In& rows, Index rank, double ridge,
                            const Out& out, int threads) {
        const auto bins = by_rows<const double>(bin_energies, "bin_energies");
        const auto asked = by_rows<const std::int64_t>(rows, "rows", bins.rows);
        require(grams.ndim() == 4, "grams", "have four dimensions");
        const Index count = bins.rows, m = bins.columns, b = asked.columns, side = grams.shape(2);
        require(0 < m && m <= side && rank > 0, "grams", "hold the bins, of which there are some");
        const double* squares = contiguous<const double>(grams, "grams", {count, 2, side, side});
        double* scores = contiguous<double>(out, "out", {count, b, 2 * m + 1});
        std::fill_n(scores, out.size(), 0.0);
        parallel_for(count * b, checked_threads(threads), 512.0 * count * b * m * m * rank, [&](Index task) {
            const Index t = task / b, row = asked(t, task % b);
            auto square = [&](Index at) { return Matrix<const double>{squares + at * side * side, side, side, side}; };
            if (row < 0) return;
            score_row(square(2 * t), square(2 * t + 1), bins.row(t), m, checked(row, side), rank, ridge,
                      scores + task * (2 * m + 1));
        });
    });
    define("move_rows", [](const In& P, const In& W, const Out& products, const In& order, const In& starts,
                           const Out& positions, const Out& values, float damping, float max_value, const Out& changes) {
        require(P.ndim() == 3 && P.shape(2) > 0, "P", "have three dimensions, and some bins");
        const Index count = P.shape(0), k = P.shape(1), m = P.shape(2), b = order.size(), entries = values.size();
        const auto* firsts = indices<const std::int64_t>(starts, "starts", b + 1, entries + 1);
        move_rows({contiguous<const float>(P, "P", {count, k, m}), count * k, m, m},
                  {contiguous<const float>(W, "W", {count, m, m}), count * m, m, m},
                  {contiguous<float>(products, "products", {count, b, k + b}), count * b, k + b, k + b},
                  indices<const std::int64_t>(order, "order", b, b), b, firsts,
                  indices<std::int64_t>(positions, "positions", entries, m),
                  contiguous<float>(values, "values", {entries}), damping, max_value,
                  {contiguous<float>(changes, "changes", {count, b, k}), count * b, k, k});
    });
    define("advance_dense_rows", [](const In& A, float factor, const In& images, const In& basis, const In& changes,
                                    const Out& state, const Out& out) {
        const Data rows = data(A, "A");
        const auto Q = by_rows<const float>(basis, "basis", ANY, rows.columns());
        const auto moves = by_rows<const float>(changes, "changes");
        const auto stack = by_rows<float>(state, "state", ANY, rows.columns());
        const Index b = rows.rows(), k = moves.columns;
        require(k + std::max(b, moves.rows) <= stack.rows, "state", "have room for E and the rows");
        advance_dense_rows(rows, factor, by_rows<const float>(images, "images", b, Q.rows), Q, moves, stack,
                           by_rows<float>(out, "out", b, k + b));
    });
    define("advance_sparse_rows", [](const CsrArrays& A, const In& images, const Out& E, const Out& F, Index closed,
                                     const In& changes, Index opened, const Out& out) {
        const auto by_column = by_rows<float>(E, "E"), by_bin = by_rows<float>(F, "F", ANY, by_column.columns);
        const auto moves = by_rows<const float>(changes, "changes", ANY, by_bin.columns);
        const Index b = by_rows<float>(out, "out").rows;
        with_csr(A, by_column.rows, [&](auto csr, auto number) {
            if constexpr (std::is_same_v<decltype(number), float>) {
                const auto all_images = by_rows<const float>(images, "images", csr.rows, by_bin.rows);
                const Range before{closed, moves.rows}, after{opened, b}, bins = all_images.all_columns();
                close_sparse_rows(csr.part(before), all_images.block(before, bins), moves, by_column, by_bin);
                open_sparse_rows(csr.part(after), all_images.block(after, bins), by_column, by_bin,
                                 by_rows<float>(out, "out", b, by_bin.columns + b));
            } else {
                require(false, "values", "be float32");
            }
        });
    });
    define("kmeans", [](const In& points, const In& draws, const In& noise, double settled, const Out& labels) {
        with_float(points, [&](auto number) {
            using T = decltype(number);
            const auto rows = by_rows<const T>(points, "points");
            const auto uniform = by_rows<const double>(draws, "draws");
            require(points.size() && draws.size(), "points and draws", "not be empty");
            auto* found = contiguous<std::int64_t>(labels, "labels", {rows.rows});
            lloyd(rows, choose_seeds(rows, uniform, contiguous<const T>(noise, "noise", {rows.rows}), found), settled,
                  found);
        });
    });
}

}  // namespace lsketch::LSKETCH_TARGET
