# pnen.so, in a folder of its own beside libpnen: hosts load every library that they find in theirs.
add_library(pnen_frei0r MODULE filter.c host.c)
target_compile_definitions(pnen_frei0r PRIVATE _GNU_SOURCE)
target_compile_options(pnen_frei0r PRIVATE ${warnings})
target_link_libraries(pnen_frei0r PRIVATE pnen pnen_os)
set(here $<IF:$<PLATFORM_ID:Darwin>,@loader_path,$ORIGIN>)
set_target_properties(pnen_frei0r PROPERTIES C_STANDARD 11 PREFIX "" OUTPUT_NAME pnen INSTALL_RPATH "${here}/..;${here}")

install(TARGETS pnen_frei0r LIBRARY DESTINATION "${CMAKE_INSTALL_LIBDIR}/frei0r-1")
install(TARGETS pnen_frei0r LIBRARY DESTINATION frei0r-1 COMPONENT python EXCLUDE_FROM_ALL)
