// k-means on points of few coordinates. It is scikit-learn's default method, greedy k-means++ and then Lloyd's
// iteration, with the bounds of Hamerly, "Making k-means even faster". Distances are sums of squared differences, so
// nothing cancels.

constexpr int MOST_LLOYD_ITERATIONS = 300;

// Squared distances from a point to the columns of a matrix, whose padding gets some too.
template <class T>
void squared_distances(const Scratch<T>& columns, const T* point, T* out) {
    for (Index first = 0; first < columns.row_step; first += 4 * LANES<T>) {
        with_constant<4>((columns.row_step - first) / LANES<T>, [&](auto vectors) {
            Vector<T> sums[vectors] = {};
            for (Index t = 0; t < columns.rows; ++t) {
                for (int v = 0; v < vectors; ++v) {
                    const Vector<T> difference = load<T>(columns.row(t) + first + v * LANES<T>) - point[t];
                    sums[v] += difference * difference;
                }
            }
            for (int v = 0; v < vectors; ++v) store(out + first + v * LANES<T>, sums[v]);
        });
    }
}

template <class T>
INLINE T least(const T* entries, Index count) {
    T mins[4] = {entries[0], entries[0], entries[0], entries[0]};  // which do not wait for each other
    for (Index at = 0; at < count; at += 4) {
        for (int c = 0; c < 4; ++c) mins[c] = std::min(mins[c], entries[std::min(at + c, count - 1)]);
    }
    return std::min(std::min(mins[0], mins[1]), std::min(mins[2], mins[3]));
}

// Labels each point with its nearest seed. Returns their number, which is less than the rows of `draws` if the points
// run out. `draws` (clusters, trials) are uniform in [0, 1). A point within the squared distance `noise` is one with a
// seed.
template <class T>
Index choose_seeds(Matrix<const T> points, Matrix<const double> draws, const T* noise, std::int64_t* labels) {
    const Index n = points.rows;
    const auto columns = Scratch<T>::zeros(points.columns, n);
    pack(points.transposed(), columns);
    const Scratch<T> room(3, n);
    T *nearest = room.row(0), *tried = room.row(1), *best = room.row(2);
    std::vector<double> cumulative(n);
    std::fill_n(labels, n, 0);
    squared_distances(columns, points.row(checked(static_cast<Index>(draws(0, 0) * n), n)), nearest);
    for (Index cluster = 1; cluster < draws.rows; ++cluster) {
        double total = 0, least_cost = INFINITE;
        for (Index i = 0; i < n; ++i) cumulative[i] = total += nearest[i] > noise[i] ? nearest[i] : 0;
        if (!(total > 0)) return cluster;
        for (Index trial = 0; trial < draws.columns; ++trial) {
            const auto pick = std::upper_bound(cumulative.begin(), cumulative.end() - 1, draws(cluster, trial) * total);
            squared_distances(columns, points.row(pick - cumulative.begin()), tried);
            double cost = 0;
            for (Index i = 0; i < n; ++i) cost += std::min(tried[i], nearest[i]);
            if (cost < least_cost || trial == 0) {
                least_cost = cost;
                std::swap(best, tried);
            }
        }
        for (Index i = 0; i < n; ++i) {
            labels[i] = best[i] < nearest[i] ? cluster : labels[i];
            nearest[i] = std::min(nearest[i], best[i]);
        }
    }
    return draws.rows;
}

// Improves the labels until the centres' squared moves sum to at most `settled`. No cluster loses its last point.
template <class T>
void lloyd(Matrix<const T> points, Index clusters, double settled, std::int64_t* labels) {
    const Index n = points.rows, w = points.columns;
    const auto centres = Scratch<T>::zeros(w, clusters), distances = Scratch<T>::zeros(1, clusters);
    const auto sums = Scratch<double>::zeros(clusters, w);
    std::vector<double> sizes(clusters), moves(clusters), upper(n, INFINITE), lower(n);
    auto count_in = [&](Index i, double sign) {
        sizes[labels[i]] += sign;
        axpy(sums.row(labels[i]), sign, points.row(i), w);
    };
    for (Index i = 0; i < n; ++i) count_in(i, 1);
    for (int iteration = 0; iteration < MOST_LLOYD_ITERATIONS; ++iteration) {
        for (Index j = 0; j < clusters; ++j) {
            double squared = 0;
            for (Index t = 0; t < w; ++t) {
                const double mean = sums(j, t) / sizes[j];
                squared += std::pow(mean - std::exchange(centres(t, j), static_cast<T>(mean)), 2);
            }
            moves[j] = std::sqrt(squared);
        }
        if (iteration && dot<double>(moves.data(), moves.data(), clusters) <= settled) return;
        const double longest_move = *std::max_element(moves.begin(), moves.end());
        bool has_changed = false;
        for (Index i = 0; i < n; ++i) {
            const Index own = labels[i];
            upper[i] += moves[own];
            lower[i] -= longest_move;
            if (upper[i] <= lower[i]) continue;
            squared_distances(centres, points.row(i), distances.data);
            const T own_distance = std::exchange(distances.data[own], std::numeric_limits<T>::infinity());
            const T rival_distance = least(distances.data, clusters);
            upper[i] = std::sqrt(own_distance);
            lower[i] = std::sqrt(rival_distance);
            if (rival_distance < own_distance && sizes[own] > 1) {
                count_in(i, -1);
                labels[i] = std::find(distances.data, distances.data + clusters, rival_distance) - distances.data;
                count_in(i, 1);
                upper[i] = INFINITE;
                lower[i] = 0;
                has_changed = true;
            }
        }
        if (!has_changed) return;
    }
}
