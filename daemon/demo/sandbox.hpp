#pragma once

#include <sys/types.h>

#include "base/files.hpp"

namespace mcpcanary::demo {

/// This same program running `mcpcanary run` in a temporary folder. Both go when this does.
class Sandbox {
 public:
  Sandbox() = default;
  Sandbox(const Sandbox&) = delete;
  Sandbox& operator=(const Sandbox&) = delete;
  ~Sandbox();

  Result<void> start(const std::string& config);
  Path config_file() const { return folder_ / "mcpcanary.yaml"; }
  std::string log() const;
  /// Empty until the daemon listens.
  std::string url() const;

 private:
  Path folder_;
  pid_t daemon_ = 0;
};

}  // namespace mcpcanary::demo
