# pnen_os: link to it, and include os.h.
add_library(pnen_os STATIC common.c)
target_include_directories(pnen_os PUBLIC .)
target_compile_options(pnen_os PRIVATE ${warnings})
set_target_properties(pnen_os PROPERTIES C_STANDARD 11 C_VISIBILITY_PRESET hidden POSITION_INDEPENDENT_CODE ON)

if(WIN32)
  target_sources(pnen_os PRIVATE windows.c)
  # C99's printf, and no library of the compiler's to ship.
  target_compile_definitions(pnen_os PUBLIC __USE_MINGW_ANSI_STDIO=1 PRIVATE _WIN32_WINNT=0x0a00)
  target_link_options(pnen_os INTERFACE $<$<C_COMPILER_ID:GNU>:-static>)
  # GCC aligns Windows's stack to 16 bytes only, and yet spills wider vectors with aligned moves (its bug 54412).
  target_compile_options(pnen_os INTERFACE $<$<C_COMPILER_ID:GNU>:-Wa,-muse-unaligned-vector-move>)
elseif(APPLE)
  target_sources(pnen_os PRIVATE posix.c macos.c)
elseif(CMAKE_SYSTEM_NAME STREQUAL "Linux")
  find_package(Threads REQUIRED)
  target_sources(pnen_os PRIVATE posix.c linux.c)
  target_compile_definitions(pnen_os PRIVATE _GNU_SOURCE)
  target_link_libraries(pnen_os PUBLIC Threads::Threads ${CMAKE_DL_LIBS} m)
  target_link_options(pnen_os INTERFACE "LINKER:-z,nodelete")
else()
  message(FATAL_ERROR "libpnen knows Linux, Windows and macOS, and not ${CMAKE_SYSTEM_NAME}")
endif()
