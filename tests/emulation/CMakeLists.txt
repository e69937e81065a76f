# The CPU kernels, with AVX-512 and AMX emulated by intrinsics.h.
cmake_minimum_required(VERSION 3.18)
project(pnen_emulated LANGUAGES C)

set(kernels ${PROJECT_SOURCE_DIR}/../../runtime/c/kernels)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_C_VISIBILITY_PRESET hidden)
include_directories(${kernels})
add_library(emulated_kernels STATIC ${kernels}/operators.c ${kernels}/conv_nodes.c ${kernels}/chain.c ${kernels}/turns.c
  ${kernels}/paths.c cpu_features.c)
set_source_files_properties(${kernels}/chain.c ${kernels}/turns.c PROPERTIES COMPILE_OPTIONS -mavx2)

function(add_emulated name sources)
  list(TRANSFORM sources PREPEND ${kernels}/)
  add_library(emulated_${name} OBJECT ${sources} ${kernels}/attention.c)
  target_compile_definitions(emulated_${name} PRIVATE
    CONV_KERNEL=conv_${name} ATTENTION_KERNEL=attention_${name} RESTORE_KERNEL=restore_${name})
  target_compile_options(emulated_${name} PRIVATE -O1 -mavx2 -mfma -Wno-psabi ${ARGN})
  target_sources(emulated_kernels PRIVATE $<TARGET_OBJECTS:emulated_${name}>)
endfunction()

add_emulated(avx2 "conv.c;restore.c")
add_emulated(avx512 "conv.c;restore.c" -include ${PROJECT_SOURCE_DIR}/intrinsics.h)
add_emulated(avx512bf16 conv.c -include ${PROJECT_SOURCE_DIR}/intrinsics.h -DBF16_PRODUCTS)
add_emulated(amx conv_amx.c -include ${PROJECT_SOURCE_DIR}/intrinsics.h -DEMULATE_AMX)

add_library(emulated_ops MODULE ${kernels}/module.c)
target_link_libraries(emulated_ops PRIVATE emulated_kernels pthread)
target_link_options(emulated_ops PRIVATE "LINKER:-z,nodelete")
