# Linux with glibc 2.28, from GCC for CMAKE_SYSTEM_PROCESSOR and the sysroots that `make wheels` fetches.
set(CMAKE_SYSTEM_NAME Linux)
find_program(CMAKE_C_COMPILER ${CMAKE_SYSTEM_PROCESSOR}-linux-gnu-gcc)
if(NOT CMAKE_C_COMPILER)
  string(REPLACE _ - processor ${CMAKE_SYSTEM_PROCESSOR})
  message(FATAL_ERROR "Building for ${CMAKE_SYSTEM_PROCESSOR} needs its GCC: apt-get install gcc-${processor}-linux-gnu")
endif()
get_filename_component(CMAKE_SYSROOT
  "${CMAKE_CURRENT_LIST_DIR}/../../../build/sysroots/${CMAKE_SYSTEM_PROCESSOR}-conda-linux-gnu/sysroot" ABSOLUTE)
# Debian's cross compilers look among their own, newer headers and libraries before a sysroot's.
set(libraries "\"${CMAKE_SYSROOT}/usr/lib64\"")
set(CMAKE_C_FLAGS_INIT "-isystem \"${CMAKE_SYSROOT}/usr/include\" -B${libraries} -L${libraries}")
