// The extension module. It has a submodule of kernels for each instruction set that this processor can run.

#include <nanobind/nanobind.h>
#include <nanobind/stl/string.h>

#include "team.hpp"

namespace nb = nanobind;

namespace lsketch {
namespace avx512 {
void bind(nb::module_ module);
}
namespace avx2 {
void bind(nb::module_ module);
}
namespace portable {
void bind(nb::module_ module);
}
}  // namespace lsketch

NB_MODULE(_lsketch_native, module) {
    using namespace lsketch;
    nb::dict kernels;  // the quickest first
    auto offer = [&](const char* name, void (*bind)(nb::module_)) {
        nb::module_ submodule = module.def_submodule(name);
        bind(submodule);
        kernels[name] = submodule;
    };
#ifdef LSKETCH_X86
    const bool has_avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    const bool has_avx512 = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512vl") &&
                            __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512dq");
    if (has_avx2 && has_avx512) offer("avx512", avx512::bind);
    if (has_avx2) offer("avx2", avx2::bind);
#endif
    offer("portable", portable::bind);
    module.attr("kernels") = kernels;
    module.attr("interface") = 4;  // extension.py has the same number. Raise both when a binding changes.

    module.def("share_threads_of", share_threads_of);
    nb::class_<LoadWatch>(module, "LoadWatch")
        .def(nb::init<>())
        .def("allows_threads", &LoadWatch::allows_threads)
        .def("account", &LoadWatch::account);
}
