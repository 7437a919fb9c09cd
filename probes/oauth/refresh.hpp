#pragma once

#include "probes/oauth/issuer_client.hpp"

namespace mcpcanary::oauth {

/// Uses a rotating refresh token without ever presenting a spent one, since a replay revokes its whole family.
///
/// The token lives in one file. A lock beside it keeps refreshes serial, also between processes. A note beside it,
/// written before each request and removed after the reply, records that the token may be spent, even across a crash.
class RefreshChain {
 public:
  /// A literal token is used once: its successors are kept in a file named after `database`.
  RefreshChain(const SecretSource& source, const Path& database);
  Task<Outcome<Grant>> refresh(IssuerClient& issuer, std::string resource);

 private:
  Task<Result<FileDescriptor>> lock() const;
  Result<Secret> read_token();
  Path note() const { return file_.string() + ".used"; }

  Secret configured_;
  Path file_;
  /// A successor that could not be written yet.
  Secret unsaved_;
  bool known_not_to_rotate_ = false;
};

}  // namespace mcpcanary::oauth
