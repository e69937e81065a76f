# libpnen. It needs GCC or Clang and nothing else to build; onnxruntime is loaded at run time.
cmake_minimum_required(VERSION 3.18)

file(READ include/pnen.h header)
string(REGEX MATCH "_MAJOR ([0-9]+).*_MINOR ([0-9]+).*_PATCH ([0-9]+)" matched "${header}")
project(pnen VERSION ${CMAKE_MATCH_1}.${CMAKE_MATCH_2}.${CMAKE_MATCH_3} LANGUAGES C)

if(MSVC)
  message(FATAL_ERROR "libpnen is written in GNU C: build it with mingw-w64. Programs built with MSVC can use the DLL")
endif()
if(NOT CMAKE_BUILD_TYPE AND CMAKE_SOURCE_DIR STREQUAL PROJECT_SOURCE_DIR)
  set(CMAKE_BUILD_TYPE Release CACHE STRING "The type of build" FORCE)
endif()

include(GNUInstallDirs)
include(CMakePackageConfigHelpers)
set(library_folder "${CMAKE_INSTALL_FULL_LIBDIR}")
if(WIN32) # pnen.dll and pnen.lib, as programs there expect
  set(library_folder "${CMAKE_INSTALL_FULL_BINDIR}")
  set(CMAKE_SHARED_LIBRARY_PREFIX "")
  set(CMAKE_SHARED_MODULE_PREFIX "")
  set(CMAKE_IMPORT_LIBRARY_PREFIX "")
  set(CMAKE_IMPORT_LIBRARY_SUFFIX .lib)
endif()

set(PNEN_MODELS "${PROJECT_SOURCE_DIR}/../pnen_runtime/models" CACHE PATH "Exports to install as the shipped models")
# Paths between installed things are relative, so that the installed tree can be moved.
file(RELATIVE_PATH models_from_library "${library_folder}" "${CMAKE_INSTALL_FULL_DATADIR}/pnen/models")
file(RELATIVE_PATH header_from_library "${CMAKE_INSTALL_FULL_LIBDIR}" "${CMAKE_INSTALL_FULL_INCLUDEDIR}")

set(warnings -Wall -Wextra -Wpedantic -Wshadow -Wconversion -Wmissing-prototypes)
add_subdirectory(os)
add_subdirectory(kernels)
option(PNEN_TRAINING "Also build the kernels of pnen-train, for the Python package")
if(PNEN_TRAINING)
  add_subdirectory(training)
endif()

# Objects first, so that tests can reach what the library hides.
file(GLOB_RECURSE sources CONFIGURE_DEPENDS src/*.c)
add_library(pnen_objects OBJECT ${sources})
target_include_directories(pnen_objects PUBLIC include src kernels)
target_compile_definitions(pnen_objects PRIVATE PNEN_BUILDING "MODELS_FROM_LIBRARY=\"${models_from_library}\"")
# Pixels round as NumPy's do, and clipping vectorises only where a comparison cannot trap. onnxruntime's exceptions
# pass through our allocator.
target_compile_options(pnen_objects PRIVATE ${warnings} -ffp-contract=off -fno-trapping-math -fexceptions)
target_link_libraries(pnen_objects PUBLIC pnen_os)
set_target_properties(pnen_objects PROPERTIES C_STANDARD 11 C_VISIBILITY_PRESET hidden POSITION_INDEPENDENT_CODE ON)

add_library(pnen SHARED)
add_library(pnen::pnen ALIAS pnen)
target_link_libraries(pnen PRIVATE pnen_objects pnen_kernels)
target_include_directories(pnen INTERFACE
  "$<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/include>" "$<INSTALL_INTERFACE:${CMAKE_INSTALL_INCLUDEDIR}>")
# The number of the ABI, which is not the release's: it changes only if a promise in pnen.h is broken.
set_target_properties(pnen PROPERTIES SOVERSION 1)

if(NOT WIN32) # where a plug-in named pnen.dll could not load a library of that name
  add_subdirectory(frei0r)
endif()

set(package "${CMAKE_INSTALL_LIBDIR}/cmake/pnen")
write_basic_package_version_file(pnenConfigVersion.cmake COMPATIBILITY AnyNewerVersion)
configure_file(pnen.pc.in pnen.pc @ONLY)
install(TARGETS pnen EXPORT pnen)
install(TARGETS pnen_ops LIBRARY DESTINATION "${CMAKE_INSTALL_LIBDIR}")
install(FILES include/pnen.h DESTINATION "${CMAKE_INSTALL_INCLUDEDIR}")
install(EXPORT pnen NAMESPACE pnen:: FILE pnenConfig.cmake DESTINATION "${package}")
install(FILES "${PROJECT_BINARY_DIR}/pnenConfigVersion.cmake" DESTINATION "${package}")
install(FILES "${PROJECT_BINARY_DIR}/pnen.pc" DESTINATION "${CMAKE_INSTALL_LIBDIR}/pkgconfig")
install(DIRECTORY "${PNEN_MODELS}/" DESTINATION "${CMAKE_INSTALL_DATADIR}/pnen/models" OPTIONAL
  FILES_MATCHING PATTERN "*.json" PATTERN "*.onnx")
# A packed export's graphs read their weights from its checkpoint. Other checkpoints in the folder stay out.
file(GLOB_RECURSE manifests CONFIGURE_DEPENDS RELATIVE "${PNEN_MODELS}" "${PNEN_MODELS}/*.json")
foreach(manifest IN LISTS manifests)
  file(STRINGS "${PNEN_MODELS}/${manifest}" packed REGEX "^  \"weights\": {")
  if(packed)
    string(REGEX REPLACE "json$" "pt" checkpoint "${manifest}")
    get_filename_component(folder "${manifest}" DIRECTORY)
    install(FILES "${PNEN_MODELS}/${checkpoint}" DESTINATION "${CMAKE_INSTALL_DATADIR}/pnen/models/${folder}")
  endif()
endforeach()

# What hatch_build.py puts in the Python package: one flat folder, with a copy where a wheel cannot hold a link.
set(for_python DESTINATION . COMPONENT python EXCLUDE_FROM_ALL)
install(FILES include/pnen.h ${for_python})
install(PROGRAMS $<TARGET_FILE:pnen> $<TARGET_FILE:pnen_ops> ${for_python})
if(WIN32)
  install(FILES $<TARGET_LINKER_FILE:pnen> ${for_python})
else()
  install(PROGRAMS $<TARGET_FILE:pnen> RENAME libpnen${CMAKE_SHARED_LIBRARY_SUFFIX} ${for_python})
endif()
