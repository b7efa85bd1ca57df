# The extension module. pyproject.toml runs this through scikit-build-core, and installs without it if it fails.
cmake_minimum_required(VERSION 3.18...4.1)
project(lsketch LANGUAGES CXX)

option(LSKETCH_SANITIZE "Build with AddressSanitizer and UndefinedBehaviorSanitizer" OFF)

find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
execute_process(COMMAND "${Python_EXECUTABLE}" -m nanobind --cmake_dir
                OUTPUT_VARIABLE nanobind_ROOT OUTPUT_STRIP_TRAILING_WHITESPACE)
find_package(nanobind CONFIG REQUIRED)

if(LSKETCH_SANITIZE)
    add_compile_options(-fsanitize=address,undefined -fno-sanitize-recover=all -fno-omit-frame-pointer -g1 -O1)
    add_link_options(-fsanitize=address,undefined)
endif()

set(sources lsketch/native/src)
nanobind_add_module(_lsketch_native ${sources}/module.cpp ${sources}/team.cpp)
target_link_libraries(_lsketch_native PRIVATE ${CMAKE_DL_LIBS})
install(TARGETS _lsketch_native LIBRARY DESTINATION .)

# An optional last argument lists the processor's features that the kernels may use. module.cpp checks the same ones.
function(add_kernels name vector_bytes)
    add_library(${name} OBJECT ${sources}/kernels.cpp)
    set_target_properties(${name} PROPERTIES POSITION_INDEPENDENT_CODE ON CXX_VISIBILITY_PRESET hidden)
    target_link_libraries(${name} PRIVATE nanobind-static)
    target_compile_definitions(${name} PRIVATE LSKETCH_TARGET=${name} LSKETCH_VECTOR_BYTES=${vector_bytes})
    if(ARGN)
        target_compile_definitions(${name} PRIVATE LSKETCH_FEATURES="${ARGN}")
    endif()
    # No -ffast-math: NaN marks gaps and faults, and sums keep their order.
    target_compile_options(${name} PRIVATE -ffp-contract=fast -fno-math-errno -fno-trapping-math -Wall -Wextra -Wno-psabi)
    # The kernels are written in vectors. GCC's own would only add to their loops' tails, and double the build's time.
    target_compile_options(${name} PRIVATE $<$<CXX_COMPILER_ID:GNU>:-fno-tree-loop-vectorize -fno-unswitch-loops>)
    target_link_libraries(_lsketch_native PRIVATE ${name})
endfunction()

add_kernels(portable 16)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "^(x86_64|amd64|AMD64)$" AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
    add_kernels(avx2 32 "avx2,fma")
    add_kernels(avx512 64 "avx2,fma,avx512f,avx512vl,avx512bw,avx512dq")
    target_compile_definitions(_lsketch_native PRIVATE LSKETCH_X86)
endif()
