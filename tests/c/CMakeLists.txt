# libpnen and the programs that test it, with warnings as errors and under sanitizers. conftest.py builds this.
cmake_minimum_required(VERSION 3.18)
project(pnen_tests LANGUAGES C)

set(SANITIZE "address,undefined" CACHE STRING "What to give -fsanitize")
add_compile_options(-O1 -g -Wall -Wextra -Werror -fsanitize=${SANITIZE} -fno-sanitize-recover=all)
# The sanitizers hook C++ exceptions at start-up, before onnxruntime brings their library in.
add_link_options(-fsanitize=${SANITIZE} LINKER:--no-as-needed -l:libstdc++.so.6)

set(PNEN_KERNEL_OPTIMISATION -O1 CACHE STRING "Sanitizing their unrolled loops at -O3 takes minutes")
add_subdirectory(../../runtime/c pnen)

foreach(source drive.c api.c frei0r_host.c ../../examples/c/pnen_pipe.c)
  get_filename_component(program ${source} NAME_WE)
  add_executable(${program} ${source})
  target_link_libraries(${program} PRIVATE pnen::pnen pthread ${CMAKE_DL_LIBS})
endforeach()

foreach(program abi internals system fuzz)
  add_executable(${program} ${program}.c)
  target_compile_definitions(${program} PRIVATE _GNU_SOURCE)
  target_link_libraries(${program} PRIVATE pnen_objects pnen_kernels)
endforeach()

if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  add_subdirectory(../emulation emulation EXCLUDE_FROM_ALL)
  add_executable(drive_emulated drive.c)
  target_link_libraries(drive_emulated PRIVATE pnen_objects emulated_kernels)
endif()
