# zig's Clang, for a machine without a compiler. PNEN_ZIG is the program, and PNEN_ZIG_TARGET such as aarch64-macos.
# For Windows, zig builds its C library anew for each set of flags that it links with, in minutes. So CMake's first
# program has the optimisation of the last, and its checks do not link.
set(CMAKE_C_COMPILER "$ENV{PNEN_ZIG}" cc -target $ENV{PNEN_ZIG_TARGET} -mcpu=baseline -g0 -O3)
set(CMAKE_TRY_COMPILE_TARGET_TYPE STATIC_LIBRARY)
set(CMAKE_AR "$ENV{PNEN_ZIG}" CACHE FILEPATH "")
set(CMAKE_RC_COMPILER "$ENV{PNEN_ZIG}" CACHE FILEPATH "") # CMake wants one on Windows, and nothing uses it
set(CMAKE_USER_MAKE_RULES_OVERRIDE_C "${CMAKE_CURRENT_LIST_DIR}/zig-rules.cmake")
set(CMAKE_LINK_DEPENDS_USE_LINKER OFF)
set(PNEN_UNTUNED ON) # zig takes -mtune for the instruction set
# Nothing is here to change a library once it is linked.
set(CMAKE_INSTALL_NAME_TOOL false CACHE FILEPATH "")
set(CMAKE_BUILD_WITH_INSTALL_RPATH ON)
set(CMAKE_BUILD_WITH_INSTALL_NAME_DIR ON)
