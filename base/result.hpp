#pragma once

#include <fmt/core.h>
#include <string>
#include <tl/expected.hpp>
#include <utility>

namespace mcpcanary {

/// A value, or why there is none. The default error is a sentence fragment for the operator.
template <class T, class Error = std::string>
using Result = tl::expected<T, Error>;

template <class... Args>
tl::unexpected<std::string> fail(fmt::format_string<Args...> format, Args&&... args) {
  return tl::unexpected<std::string>(fmt::format(format, std::forward<Args>(args)...));
}

}  // namespace mcpcanary
