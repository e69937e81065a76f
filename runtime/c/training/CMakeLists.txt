# The kernels that pnen-train loads, as one library for each instruction set. They run on PyTorch's own OpenMP threads,
# so they link to nothing. They pay only on x86, and only on Linux does PyTorch's OpenMP export GOMP_parallel.
if(NOT (CMAKE_SYSTEM_NAME STREQUAL "Linux" AND CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64"))
  return()
endif()

function(add_training_kernels name sources)
  set(library pnen_training_${name})
  add_library(${library} MODULE ${sources})
  target_include_directories(${library} PRIVATE ../kernels)
  target_compile_options(${library} PRIVATE ${PNEN_KERNEL_OPTIMISATION} -ffp-contract=fast -mavx2 -mfma ${ARGN})
  target_link_libraries(${library} PRIVATE m)
  set_target_properties(${library} PROPERTIES C_STANDARD 11)
  install(PROGRAMS $<TARGET_FILE:${library}> DESTINATION . COMPONENT python EXCLUDE_FROM_ALL)
endfunction()

add_training_kernels(avx2 "winograd.c;attention.c" -mno-avx512f)
add_training_kernels(avx512 "winograd.c;attention.c" -mavx512f)
if(PNEN_BUILDS_BF16)
  add_training_kernels(avx512bf16 winograd.c -mavx512f -mavx512bw -mavx512bf16 -DBF16_PRODUCTS)
endif()
