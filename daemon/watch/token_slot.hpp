#pragma once

#include "daemon/watch/token_source.hpp"

namespace mcpcanary {

/// The tokens that the targets of one credential and resource share. It renews them on time.
class TokenSlot : public std::enable_shared_from_this<TokenSlot> {
 public:
  TokenSlot(Loop& loop, std::shared_ptr<TokenSource> source, std::shared_ptr<KeyWatch> keys, std::string resource,
            const std::vector<oauth::Token>& saved);

  /// Reads a static token again, or mints if the current token is missing or about to expire.
  Task<> prepare();
  /// The token to probe with; null if there is none. A static token is presented even when it has expired.
  oauth::TokenPointer presentable() const;
  /// A newer token to compare with one that failed; null if there is none, or if thrift forbids another mint.
  /// `worked_before` earns one at once; otherwise the wait doubles from `first_wait`.
  Task<oauth::TokenPointer> replacement_for(oauth::TokenPointer failed, bool worked_before, Duration first_wait);
  /// Asks the issuer about a token. Only callers that overlap share an answer.
  Task<oauth::Outcome<Json>> introspect(oauth::TokenPointer token);

  /// Mints after `delay`, and goes on trying until that works.
  void renew_in(Duration delay);
  /// Looks again at the schedule, after the clock or the backoff has changed.
  void reschedule();
  /// Enters the held tokens in the ledger, after a poll that may have brought their key.
  void identify_tokens();
  void retire();

  oauth::HeldTokens& held() { return held_; }
  const TokenSource& source() const { return *source_; }
  const KeyWatch& keys() const { return *keys_; }
  const std::string& resource() const { return resource_; }
  const Streak& rejections() const { return trouble_.streak; }
  bool overdue(Time now) const;
  bool renewal_wanted() const { return wanted_at_.has_value(); }
  /// Whether another program replaces the static token before it expires.
  bool renewed_elsewhere() const { return renewed_elsewhere_; }

  /// Called with the token that was current until now, if any.
  std::function<void(const oauth::TokenPointer&)> on_new_token = [](const oauth::TokenPointer& /*previous*/) {};

 private:
  Task<> mint();
  Task<> adopt(oauth::Token token);
  void validate(oauth::Token& token) const;
  Time renewal_time() const;

  Loop& loop_;
  std::shared_ptr<TokenSource> source_;
  std::shared_ptr<KeyWatch> keys_;
  std::string resource_;
  oauth::HeldTokens held_;
  MintTrouble trouble_;
  Semaphore minting_;
  Semaphore introspecting_;
  Alarm renewal_;
  std::uint64_t mint_tries_ = 0;
  /// A mint was asked for, outside the schedule, and has not happened yet.
  std::optional<Instant> wanted_at_;
  Instant not_before_;
  int replacements_ = 0;
  Instant replaced_at_;
  bool repeated_ = false;
  bool renewed_elsewhere_ = false;
  bool retired_ = false;

  struct Introspection {
    std::string token_id;
    Instant answered_at;
    oauth::Outcome<Json> reply;
  };
  std::unique_ptr<Introspection> introspection_;
};

}  // namespace mcpcanary
