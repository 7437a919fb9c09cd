# The files that only the Debian package has, and its control data. `cpack` builds it.
set(MCPCANARY_MAINTAINER "mcpcanary maintainers <maintainers@mcpcanary.example>" CACHE STRING "The package's maintainer")
set(CPACK_PACKAGE_CONTACT ${MCPCANARY_MAINTAINER})
set(here ${CMAKE_CURRENT_LIST_DIR})
set(staged ${PROJECT_BINARY_DIR}/debian)

string(TIMESTAMP package_date "%a, %d %b %Y %H:%M:%S +0000" UTC)
configure_file(${here}/changelog.in ${staged}/changelog @ONLY)
execute_process(COMMAND gzip -9nf ${staged}/changelog COMMAND_ERROR_IS_FATAL ANY)

set(only_packaged COMPONENT debian EXCLUDE_FROM_ALL)
install(FILES packaging/config.yaml DESTINATION /etc/mcpcanary ${only_packaged})
install(DIRECTORY DESTINATION /etc/mcpcanary/targets.d ${only_packaged})
install(FILES packaging/systemd/mcpcanary.service DESTINATION /usr/lib/systemd/system ${only_packaged})
install(FILES ${here}/copyright ${staged}/changelog.gz DESTINATION ${CMAKE_INSTALL_DOCDIR} ${only_packaged})

set(CPACK_GENERATOR DEB)
set(CPACK_STRIP_FILES ON)
set(CPACK_DEB_COMPONENT_INSTALL ON)
set(CPACK_COMPONENTS_ALL Unspecified debian)
set(CPACK_COMPONENTS_GROUPING ALL_COMPONENTS_IN_ONE)
set(CPACK_INSTALL_DEFAULT_DIRECTORY_PERMISSIONS OWNER_READ OWNER_WRITE OWNER_EXECUTE GROUP_READ GROUP_EXECUTE WORLD_READ
                                                WORLD_EXECUTE)
set(CPACK_PACKAGE_DESCRIPTION_SUMMARY "monitor for MCP servers and their OAuth issuers")
set(CPACK_DEBIAN_PACKAGE_DESCRIPTION
    "It probes each server with a real token and says why a token is refused,\nabove all when the issuer has rotated its keys without a grace period.")
set(CPACK_DEBIAN_FILE_NAME DEB-DEFAULT)
set(CPACK_DEBIAN_PACKAGE_SECTION net)
set(CPACK_DEBIAN_PACKAGE_DEPENDS "adduser, ca-certificates, tzdata")
set(CPACK_DEBIAN_PACKAGE_SHLIBDEPS ON)
set(CPACK_DEBIAN_PACKAGE_CONTROL_EXTRA ${here}/conffiles ${here}/postinst ${here}/prerm ${here}/postrm)
set(CPACK_DEBIAN_PACKAGE_CONTROL_STRICT_PERMISSION ON)
include(CPack)
