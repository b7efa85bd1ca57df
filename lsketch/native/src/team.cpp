#include "team.hpp"

#include <dlfcn.h>

#include <atomic>
#include <chrono>
#include <exception>
#include <thread>

namespace lsketch {
namespace {

constexpr double THREADED_WORK = 1 << 21;

// What `#pragma omp parallel` compiles to, in GNU's, LLVM's and Intel's runtime alike. The pragma itself would link the
// compiler's runtime, which need not be torch's, and Apple's compiler has none.
using StartTeam = void (*)(void (*member)(void*), void* shared, unsigned threads, unsigned flags);
std::atomic<StartTeam> start_team{nullptr};

thread_local LoadWatch watch;  // each calling thread has a team of its own

double now() {
    return std::chrono::duration<double>(std::chrono::steady_clock::now().time_since_epoch()).count();
}

struct Region {
    const std::function<void(Index)>& task;
    const Index count;
    const std::thread::id caller = std::this_thread::get_id();
    std::atomic<Index> next{0};
    std::atomic<bool> has_failed{false};
    std::exception_ptr failure = nullptr;
    double seconds_alone = 0;  // what all tasks would take at the caller's pace

    static void take_tasks(void* shared) {
        Region& region = *static_cast<Region*>(shared);
        const double start = now();
        Index taken = 0;
        try {
            for (Index index; (index = region.next++) < region.count; ++taken) region.task(index);
        } catch (...) {
            if (!region.has_failed.exchange(true)) region.failure = std::current_exception();
        }
        if (taken && std::this_thread::get_id() == region.caller) {
            region.seconds_alone = (now() - start) * region.count / taken;
        }
    }
};

}  // namespace

bool share_threads_of(const std::string& library) {
    if (void* handle = dlopen(library.c_str(), RTLD_LAZY | RTLD_NOLOAD)) {
        start_team = reinterpret_cast<StartTeam>(dlsym(handle, "GOMP_parallel"));
    }
    return start_team != nullptr;
}

void parallel_for(Index count, int threads, double work, const std::function<void(Index)>& task) {
    if (count < 2 || threads < 2 || work < THREADED_WORK || !start_team || !watch.allows_threads(now())) {
        for (Index index = 0; index < count; ++index) task(index);
        return;
    }
    Region region{task, count};
    const double start = now();
    start_team.load()(Region::take_tasks, &region, threads, 0);  // always the whole team, which OpenMP then keeps
    const double end = now();
    if (region.failure) std::rethrow_exception(region.failure);
    watch.account(region.seconds_alone - (end - start), end);
}

void LoadWatch::account(double saved, double now) {
    saved_ = std::min(saved_ + saved, MOST_CREDIT);
    if (saved_ < -TOLERATED_LOSS) {
        saved_ = 0;
        paused_until_ = now + pause_;
        pause_ = std::min(3 * pause_, MOST_PAUSE);
    } else if (saved_ == MOST_CREDIT && now > paused_until_ + pause_) {
        pause_ = LEAST_PAUSE;
    }
}

}  // namespace lsketch
