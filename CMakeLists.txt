cmake_minimum_required(VERSION 3.25)
project(mcpcanary VERSION 0.1.0 LANGUAGES C CXX)

option(MCPCANARY_TESTS "Build the unit tests" OFF)
option(MCPCANARY_WERROR "Treat compiler warnings as errors" OFF)
option(MCPCANARY_UNITY "Compile each folder as one file" ON)
set(MCPCANARY_SANITIZE "" CACHE STRING "Value for -fsanitize, such as address,undefined")

if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release CACHE STRING "Build type" FORCE)
endif()
set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_CXX_FLAGS_RELEASE "-O2 -DNDEBUG -D_FORTIFY_SOURCE=2")
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)

find_package(Boost 1.81 REQUIRED)
find_package(CLI11 REQUIRED)
find_package(CURL 7.87 REQUIRED)
find_package(nlohmann_json 3.11 REQUIRED)
find_package(OpenSSL 3 REQUIRED)
find_package(PkgConfig REQUIRED)
find_package(spdlog REQUIRED)
find_package(SQLite3 REQUIRED)
find_package(Threads REQUIRED)
find_package(tl-expected REQUIRED)
find_package(yaml-cpp REQUIRED)
find_library(SQLITECPP SQLiteCpp REQUIRED)
pkg_check_modules(PROMETHEUS REQUIRED IMPORTED_TARGET prometheus-cpp-core)
pkg_check_modules(SYSTEMD REQUIRED IMPORTED_TARGET libsystemd)

add_compile_options(-Wall -Wextra -Wno-missing-field-initializers -fstack-protector-strong
                    "-ffile-prefix-map=${PROJECT_SOURCE_DIR}/=" $<$<BOOL:${MCPCANARY_WERROR}>:-Werror>)
# GCC objects to local types in coroutine frames in a unity build, and misreads Asio's allocator for those frames.
add_compile_options("$<$<CXX_COMPILER_ID:GNU>:-Wno-subobject-linkage;-Wno-mismatched-new-delete>")
add_link_options(-Wl,-z,relro,-z,now -Wl,--as-needed)
if(MCPCANARY_SANITIZE)
  add_compile_options(-fsanitize=${MCPCANARY_SANITIZE} -fno-sanitize-recover=all -D_GLIBCXX_ASSERTIONS)
  # Clang 14 cannot compile a coroutine with this check.
  add_compile_options($<$<CXX_COMPILER_ID:Clang>:-fno-sanitize=function>)
  add_link_options(-fsanitize=${MCPCANARY_SANITIZE})
endif()

# Asio and nlohmann-json dominate the build, so the files of one folder are compiled as one.
function(compile_by_folder target)
  set_target_properties(${target} PROPERTIES UNITY_BUILD ${MCPCANARY_UNITY} UNITY_BUILD_MODE GROUP)
  foreach(source ${ARGN})
    cmake_path(GET source PARENT_PATH folder)
    cmake_path(GET folder FILENAME group)
    set_source_files_properties(${source} PROPERTIES UNITY_GROUP ${group})
  endforeach()
endfunction()

# One library for each folder. Each may use only those declared before it; .ci/layering checks the includes.
function(add_layer folder)
  file(GLOB_RECURSE sources CONFIGURE_DEPENDS ${folder}/*.cpp)
  list(FILTER sources EXCLUDE REGEX "/main\\.cpp$")
  add_library(mcpcanary_${folder} STATIC ${sources})
  target_link_libraries(mcpcanary_${folder} PUBLIC ${ARGN})
  compile_by_folder(mcpcanary_${folder} ${sources})
endfunction()

add_layer(base Boost::headers CURL::libcurl nlohmann_json::nlohmann_json OpenSSL::Crypto spdlog::spdlog
          Threads::Threads tl::expected)
configure_file(base/version.hpp.in generated/base/version.hpp)
target_include_directories(mcpcanary_base PUBLIC ${PROJECT_SOURCE_DIR} ${PROJECT_BINARY_DIR}/generated)
add_layer(diagnosis mcpcanary_base)
add_layer(config mcpcanary_diagnosis yaml-cpp)
add_layer(probes mcpcanary_config OpenSSL::SSL)
add_layer(storage mcpcanary_probes ${SQLITECPP} SQLite::SQLite3)
add_layer(alerts mcpcanary_storage)
add_layer(daemon mcpcanary_alerts CLI11::CLI11 PkgConfig::PROMETHEUS PkgConfig::SYSTEMD)

# The status page is part of the binary.
foreach(asset "index.html;text/html" "style.css;text/css" "icon.svg;image/svg+xml" "app.js;text/javascript"
              "dom.js;text/javascript" "incidents.js;text/javascript" "keys.js;text/javascript"
              "targets.js;text/javascript")
  list(POP_FRONT asset name type)
  set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS daemon/web/page/${name})
  file(READ daemon/web/page/${name} body)
  string(APPEND MCPCANARY_ASSETS "    {\"/${name}\", \"${type}; charset=utf-8\", R\"asset(${body})asset\"},\n")
endforeach()
configure_file(daemon/web/assets.hpp.in generated/daemon/web/assets.hpp @ONLY)

add_executable(mcpcanary daemon/main.cpp)
# Optional. libcurl and OpenSSL allocate so often that it saves a tenth of a probe's CPU.
find_library(JEMALLOC jemalloc)
if(JEMALLOC AND NOT MCPCANARY_SANITIZE)
  set(ALLOCATOR ${JEMALLOC})
endif()
target_link_libraries(mcpcanary PRIVATE mcpcanary_daemon ${ALLOCATOR})

include(GNUInstallDirs)
install(TARGETS mcpcanary)
file(MAKE_DIRECTORY ${PROJECT_BINARY_DIR}/man)
file(COPY_FILE ${PROJECT_SOURCE_DIR}/packaging/mcpcanary.1 ${PROJECT_BINARY_DIR}/man/mcpcanary.1)
execute_process(COMMAND gzip -9nf ${PROJECT_BINARY_DIR}/man/mcpcanary.1 COMMAND_ERROR_IS_FATAL ANY)
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS packaging/mcpcanary.1)
install(FILES ${PROJECT_BINARY_DIR}/man/mcpcanary.1.gz DESTINATION ${CMAKE_INSTALL_MANDIR}/man1)
install(FILES README.md TYPE DOC)
install(DIRECTORY docs TYPE DOC)
install(DIRECTORY packaging/grafana packaging/prometheus DESTINATION ${CMAKE_INSTALL_DATADIR}/mcpcanary)
include(packaging/debian/package.cmake)

if(MCPCANARY_TESTS)
  enable_testing()
  add_subdirectory(tests)
endif()
