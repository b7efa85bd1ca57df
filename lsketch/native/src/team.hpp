// Parallel regions on torch's own OpenMP threads, so that no second pool competes with them.
#pragma once

#include <functional>
#include <string>

#include "arrays.hpp"

namespace lsketch {

// Looks for OpenMP among the dependencies of a library that is loaded. Until it is found, all work is serial.
bool share_threads_of(const std::string& library);

// Calls task(0) to task(count − 1), on up to `threads` threads if `work`, in multiplications of a matrix product,
// repays waking them. The first exception reaches the caller. No result may depend on which thread takes a task.
void parallel_for(Index count, int threads, double work, const std::function<void(Index)>& task);

// The `work` of an entry that is only read from memory.
constexpr double READING = 16;

// Threads that wait for each other on a busy machine lose more than they gain. This keeps account of the seconds that
// they save, and when they lose, it pauses them for a growing while.
class LoadWatch {
  public:
    bool allows_threads(double now) const { return now >= paused_until_; }
    void account(double saved, double now);

  private:
    static constexpr double MOST_CREDIT = 0.008, TOLERATED_LOSS = 0.004, LEAST_PAUSE = 0.05, MOST_PAUSE = 3;
    double saved_ = MOST_CREDIT, pause_ = LEAST_PAUSE, paused_until_ = 0;
};

}  // namespace lsketch
