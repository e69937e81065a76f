# How a library of kernels is put together. The tests make another with these, whose instructions are emulated.

# All but the arithmetic and the table of paths, which is compiled for any CPU of the family.
function(add_kernels library)
  set(here ${CMAKE_CURRENT_FUNCTION_LIST_DIR})
  file(GLOB sources CONFIGURE_DEPENDS ${here}/scheduling/*.c ${here}/onnxruntime/*.c ${here}/cpus/paths.c)
  list(REMOVE_ITEM sources ${here}/onnxruntime/module.c)
  add_library(${library} STATIC ${sources})
  target_include_directories(${library} PRIVATE ${here})
  target_link_libraries(${library} PUBLIC pnen_os)
endfunction()

# Only these objects hold a path's own instructions, and cpus/paths.c asks the CPU before anything calls them.
# The remaining arguments are the compiler's options.
function(add_path library name sources)
  list(TRANSFORM sources PREPEND ${CMAKE_CURRENT_FUNCTION_LIST_DIR}/arithmetic/)
  add_library(${library}_${name} OBJECT ${sources})
  target_include_directories(${library}_${name} PRIVATE ${CMAKE_CURRENT_FUNCTION_LIST_DIR})
  target_link_libraries(${library}_${name} PRIVATE pnen_os)
  target_compile_options(${library}_${name} PRIVATE -DKERNEL_PATH=${name} -ffp-contract=fast ${ARGN})
  target_sources(${library} PRIVATE $<TARGET_OBJECTS:${library}_${name}>)
endfunction()

function(add_fp32_path library name)
  set(sources conv.c conv_large.c depthwise.c attention.c restore.c unshuffle.c shrink.c pool.c pixelwise.c recall.c)
  add_path(${library} ${name} "${sources}" ${ARGN})
endfunction()

function(add_bf16_path library name convolution)
  add_path(${library} ${name} "${convolution};attention.c" -DBF16_PRODUCTS ${ARGN})
endfunction()
