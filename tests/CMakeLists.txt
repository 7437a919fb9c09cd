find_package(GTest REQUIRED)
find_library(RAPIDCHECK rapidcheck REQUIRED)
set(CMAKE_RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR})
set(CMAKE_LIBRARY_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR})

# The part of the simulator that the unit tests check.
file(GLOB judge CONFIGURE_DEPENDS sim/judge/*.cpp sim/models/host.cpp sim/scenario.cpp)
add_library(simulator_judge STATIC ${judge})
compile_by_folder(simulator_judge ${judge})
target_link_libraries(simulator_judge PUBLIC mcpcanary_probes)

file(GLOB_RECURSE unit_tests CONFIGURE_DEPENDS unit/*.cpp)
add_executable(unit_tests ${unit_tests})
compile_by_folder(unit_tests ${unit_tests})
target_link_libraries(unit_tests PRIVATE mcpcanary_daemon simulator_judge GTest::gmock_main ${RAPIDCHECK})
target_compile_definitions(unit_tests PRIVATE SOURCE_FOLDER="${PROJECT_SOURCE_DIR}")
# Optimizing the tests themselves would take longer than running them.
target_compile_options(unit_tests PRIVATE -O0 -U_FORTIFY_SOURCE)
include(GoogleTest)
gtest_discover_tests(unit_tests DISCOVERY_MODE PRE_TEST)

file(GLOB_RECURSE simulator CONFIGURE_DEPENDS sim/*.cpp)
list(REMOVE_ITEM simulator ${judge})
add_executable(simulate ${simulator})
compile_by_folder(simulate ${simulator})
target_link_libraries(simulate PRIVATE mcpcanary_daemon simulator_judge ${ALLOCATOR})

add_library(faults MODULE support/faults.cpp)
target_compile_options(faults PRIVATE -fno-sanitize=all)
target_link_options(faults PRIVATE -fno-sanitize=all)

add_executable(bench_history EXCLUDE_FROM_ALL bench/history.cpp)
target_link_libraries(bench_history PRIVATE mcpcanary_storage)

add_executable(fuzz_parsers EXCLUDE_FROM_ALL fuzz/parsers.cpp sim/scenario.cpp)
target_link_libraries(fuzz_parsers PRIVATE mcpcanary_storage)
target_link_options(fuzz_parsers PRIVATE -fsanitize=fuzzer)
