# pnenConfig.cmake of a pip install, in share/cmake/pnen of the environment. The pnen-info beside it knows the rest.
find_program(PNEN_INFO pnen-info PATHS "${CMAKE_CURRENT_LIST_DIR}/../../.." PATH_SUFFIXES bin Scripts NO_DEFAULT_PATH)
execute_process(COMMAND "${PNEN_INFO}" --cflags --libs OUTPUT_VARIABLE pnen_flags RESULT_VARIABLE pnen_status)
if(NOT pnen_status EQUAL 0)
  set(pnen_FOUND FALSE)
  set(pnen_NOT_FOUND_MESSAGE "pnen-info does not run: ${pnen_status}")
elseif(NOT TARGET pnen::pnen)
  separate_arguments(pnen_flags UNIX_COMMAND "${pnen_flags}")
  list(GET pnen_flags 0 pnen_folder)
  string(SUBSTRING "${pnen_folder}" 2 -1 pnen_folder)
  list(FILTER pnen_flags INCLUDE REGEX "^-Wl,")
  add_library(pnen::pnen SHARED IMPORTED)
  set_target_properties(pnen::pnen PROPERTIES INTERFACE_INCLUDE_DIRECTORIES "${pnen_folder}"
    INTERFACE_LINK_OPTIONS "${pnen_flags}" IMPORTED_IMPLIB "${pnen_folder}/pnen.lib"
    IMPORTED_LOCATION "${pnen_folder}/${CMAKE_SHARED_LIBRARY_PREFIX}pnen${CMAKE_SHARED_LIBRARY_SUFFIX}")
  if(WIN32)
    set_target_properties(pnen::pnen PROPERTIES IMPORTED_LOCATION "${pnen_folder}/pnen.dll")
  endif()
endif()
