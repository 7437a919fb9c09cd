#pragma once

#include "base/clock.hpp"
#include "daemon/service/service.hpp"
#include "daemon/tokens/command_mints.hpp"

namespace mcpcanary::commands {

/// Tells a running daemon that this command gets tokens for as long as the notice lives, or at most `longest`.
class MintNotice {
 public:
  MintNotice(const Path& database, Duration longest) {
    if (file_stamp(database).empty() || !daemon_is_running(database)) return;
    database_ = database;
    note_command_mint(database_, wall_now() + longest);
  }
  MintNotice(const MintNotice&) = delete;
  MintNotice& operator=(const MintNotice&) = delete;
  ~MintNotice() {
    if (!database_.empty()) note_command_mint(database_, wall_now());
  }

 private:
  Path database_;
};

}  // namespace mcpcanary::commands
