#pragma once

#include "config/section.hpp"

namespace mcpcanary {

/// The names that all the files of a configuration share.
class Names {
 public:
  /// Rejects `key` if another thing of this kind has the name, and says where that is.
  bool claim(Section& section, const std::string& key, const std::string& kind, const std::string& name);
  /// Notes that `key` names a credential, which a later file may still bring.
  void want_credential(Section& section, const std::string& key, const std::string& name, const Settings& settings);
  /// Call it once every file has been read.
  void report_missing_credentials(const Settings& settings, Problems& problems);
  Places take_places() { return std::move(places_); }

 private:
  Places places_;
  std::vector<std::pair<std::string, Problem>> wanted_;
};

}  // namespace mcpcanary
