# Windows x64, from Linux, with mingw-w64.
set(CMAKE_SYSTEM_NAME Windows)
set(CMAKE_SYSTEM_PROCESSOR AMD64)
find_program(CMAKE_C_COMPILER x86_64-w64-mingw32-gcc)
if(NOT CMAKE_C_COMPILER)
  message(FATAL_ERROR "Building for Windows needs mingw-w64: apt-get install gcc-mingw-w64-x86-64-win32")
endif()
