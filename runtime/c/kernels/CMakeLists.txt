# The CPU kernels: objects for libpnen, and a custom-operator library for any other onnxruntime host.
include(CheckCCompilerFlag)
include(CheckCSourceCompiles)
find_package(Threads REQUIRED)
set(CMAKE_C_STANDARD 11)
set(CMAKE_C_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(PNEN_KERNEL_OPTIMISATION -O3 CACHE STRING "For the kernels, in any type of build")
mark_as_advanced(PNEN_KERNEL_OPTIMISATION)

# Only these objects hold the wider instructions; paths.c asks the CPU before anything calls them.
function(add_path name sources)
  add_library(pnen_${name} OBJECT ${sources} attention.c)
  target_compile_definitions(pnen_${name} PRIVATE
    CONV_KERNEL=conv_${name} ATTENTION_KERNEL=attention_${name} RESTORE_KERNEL=restore_${name})
  target_compile_options(pnen_${name} PRIVATE ${PNEN_KERNEL_OPTIMISATION} -mavx2 -mfma -ffp-contract=fast ${ARGN})
  target_sources(pnen_kernels PRIVATE $<TARGET_OBJECTS:pnen_${name}>)
endfunction()

add_library(pnen_kernels STATIC)
target_link_libraries(pnen_kernels PUBLIC Threads::Threads)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  target_sources(pnen_kernels PRIVATE operators.c conv_nodes.c chain.c turns.c paths.c cpu_features.c)
  target_compile_definitions(pnen_kernels PRIVATE _GNU_SOURCE)
  set_source_files_properties(chain.c turns.c PROPERTIES COMPILE_OPTIONS "-O3;-mavx2") # which every path needs
  # The -mno flags undo a -march=native from outside.
  check_c_compiler_flag(-mamx-bf16 PNEN_COMPILER_KNOWS_AMX)
  if(PNEN_COMPILER_KNOWS_AMX)
    set(no_amx -mno-amx-bf16)
    # The assembler may be older than the compiler.
    set(CMAKE_REQUIRED_FLAGS "-mamx-tile -mamx-bf16")
    check_c_source_compiles("#include <immintrin.h>\nint main(void) { _tile_dpbf16ps(0, 1, 2); return 0; }" PNEN_BUILDS_AMX)
  endif()
  if(PNEN_BUILDS_AMX) # which is younger than AVX512-BF16
    set(bf16 -mavx512f -mavx512bw -mavx512bf16 -mtune=skylake-avx512)
    add_path(avx512bf16 conv.c ${bf16} ${no_amx} -DBF16_PRODUCTS)
    add_path(amx conv_amx.c ${bf16} -mamx-tile -mamx-bf16)
  else()
    target_compile_definitions(pnen_kernels PRIVATE WITHOUT_BF16)
  endif()
  add_path(avx512 "conv.c;restore.c" -mavx512f ${no_amx} -mtune=skylake-avx512)
  add_path(avx2 "conv.c;restore.c" -mno-avx512f ${no_amx} -mtune=haswell)
else()
  target_sources(pnen_kernels PRIVATE unsupported.c)
endif()

add_library(pnen_ops MODULE module.c)
target_link_libraries(pnen_ops PRIVATE pnen_kernels)
# onnxruntime unloads the library with each session, but the operator domain in it lives on.
target_link_options(pnen_ops PRIVATE "LINKER:-z,nodelete")
