# pnen_os: link to it, and include os.h.
add_library(pnen_os STATIC common.c)
target_include_directories(pnen_os PUBLIC .)
target_compile_options(pnen_os PRIVATE ${warnings})
set_target_properties(pnen_os PROPERTIES C_STANDARD 11 C_VISIBILITY_PRESET hidden POSITION_INDEPENDENT_CODE ON)

find_package(Threads REQUIRED)
target_sources(pnen_os PRIVATE posix.c linux.c)
target_compile_definitions(pnen_os PRIVATE _GNU_SOURCE)
target_link_libraries(pnen_os PUBLIC Threads::Threads ${CMAKE_DL_LIBS} m)
target_link_options(pnen_os INTERFACE "LINKER:-z,nodelete")
