#pragma once

#include "base/files.hpp"
#include "base/secret.hpp"

namespace mcpcanary {

/// A secret given in the configuration, or a file that is read again at each use.
struct SecretSource {
  Secret literal;
  Path file;

  bool is_set() const { return !literal.empty() || !file.empty(); }
  /// Gives an empty secret when nothing is set. A file's surrounding white space is dropped.
  Result<Secret> read() const;
  bool operator==(const SecretSource&) const = default;
};

}  // namespace mcpcanary
