# The CPU kernels: objects for libpnen, and a custom-operator library for any other onnxruntime host.
include(CheckCSourceCompiles)
include(paths.cmake)
set(CMAKE_C_STANDARD 11)
set(CMAKE_C_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(PNEN_KERNEL_OPTIMISATION -O3 CACHE STRING "For the kernels, in any type of build")
mark_as_advanced(PNEN_KERNEL_OPTIMISATION)

add_kernels(pnen_kernels)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  target_sources(pnen_kernels PRIVATE cpus/x86.c cpus/x86_features.c)
  set(avx2 ${PNEN_KERNEL_OPTIMISATION} -mavx2 -mfma)
  set(avx512 ${avx2} -mavx512f -mtune=skylake-avx512)
  add_fp32_path(pnen_kernels avx2 ${avx2} -mno-avx512f -mtune=haswell) # -mno undoes a -march=native from outside
  add_fp32_path(pnen_kernels avx512 ${avx512})
  # AMX is younger than AVX512-BF16, and the assembler may be older than the compiler.
  set(CMAKE_REQUIRED_FLAGS "-mamx-tile -mamx-bf16")
  check_c_source_compiles("#include <immintrin.h>\nint main(void) { _tile_dpbf16ps(0, 1, 2); return 0; }" PNEN_BUILDS_BF16)
  if(PNEN_BUILDS_BF16)
    add_bf16_path(pnen_kernels avx512bf16 conv.c ${avx512} -mavx512bw -mavx512bf16)
    add_bf16_path(pnen_kernels amx conv_amx.c ${avx512} -mavx512bw -mavx512bf16 -mamx-tile -mamx-bf16 -DAMX_PRODUCTS)
  endif()
elseif(CMAKE_SYSTEM_PROCESSOR MATCHES "aarch64|arm64|ARM64")
  target_sources(pnen_kernels PRIVATE cpus/arm.c)
  set(neon ${PNEN_KERNEL_OPTIMISATION})
  if(CMAKE_C_COMPILER_ID STREQUAL "GNU")
    # Keep the products' loads where they are written. The first pass hoists them until the sums spill, and the second
    # pairs them, which puts each right before its use.
    list(APPEND neon -fno-schedule-insns -fno-schedule-fusion)
  endif()
  add_fp32_path(pnen_kernels neon ${neon})
  set(CMAKE_REQUIRED_FLAGS -march=armv8.2-a+bf16)
  check_c_source_compiles("#include <arm_neon.h>\nfloat32x4_t sum; bfloat16x8_t a;
    int main(void) { sum = vbfmmlaq_f32(sum, a, a); return 0; }" PNEN_BUILDS_BF16)
  if(PNEN_BUILDS_BF16)
    add_bf16_path(pnen_kernels neonbf16 conv.c ${neon} ${CMAKE_REQUIRED_FLAGS})
  endif()
else()
  target_sources(pnen_kernels PRIVATE cpus/other.c)
endif()
if(NOT PNEN_BUILDS_BF16)
  target_compile_definitions(pnen_kernels PRIVATE WITHOUT_BF16)
endif()

add_library(pnen_ops MODULE onnxruntime/module.c)
target_include_directories(pnen_ops PRIVATE .)
target_link_libraries(pnen_ops PRIVATE pnen_kernels)

# Training compiles its own kernels from these.
install(DIRECTORY vectors arithmetic DESTINATION kernels COMPONENT python EXCLUDE_FROM_ALL FILES_MATCHING PATTERN "*.h")
