# The CPU kernels, with AVX-512 and AMX emulated by intrinsics.h.
cmake_minimum_required(VERSION 3.18)
project(pnen_emulated LANGUAGES C)

set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_C_VISIBILITY_PRESET hidden)
set(kernels ${PROJECT_SOURCE_DIR}/../../runtime/c/kernels)
if(NOT TARGET pnen_os)
  add_subdirectory(${kernels}/../os os)
endif()
include(${kernels}/paths.cmake)

add_kernels(emulated_kernels)
target_sources(emulated_kernels PRIVATE ${kernels}/cpus/x86.c x86_features.c)
set(real -O1 -mavx2 -mfma -Wno-psabi)
set(emulated ${real} -include ${PROJECT_SOURCE_DIR}/intrinsics.h)
add_fp32_path(emulated_kernels avx2 ${real})
add_fp32_path(emulated_kernels avx512 ${emulated})
add_bf16_path(emulated_kernels avx512bf16 conv.c ${emulated})
add_bf16_path(emulated_kernels amx conv_amx.c ${emulated} -DAMX_PRODUCTS)

add_library(emulated_ops MODULE ${kernels}/onnxruntime/module.c)
target_include_directories(emulated_ops PRIVATE ${kernels})
target_link_libraries(emulated_ops PRIVATE emulated_kernels)
