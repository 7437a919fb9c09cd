#pragma once

#include "diagnosis/keys/acceptances.hpp"
#include "diagnosis/keys/ledger.hpp"

namespace mcpcanary {

/// How far an issuer's ledger can be trusted.
struct IssuerStatus {
  /// When the last good poll began.
  std::optional<Time> polled_at;
  Duration poll_interval = 10s;
  /// When a mint last showed the signing key, for the credential that has gone longest without one.
  std::optional<Time> signer_known_at;
  /// Whether a mint is overdue, so that the signing key may have changed unseen.
  bool mints_overdue = false;
  /// The ids of the keys that are coming and going.
  std::set<std::string> unsteady_keys;
  std::optional<Duration> grace_period;
  std::vector<std::string> credentials_without_grace;
  Duration min_prepublish = 10min;
  /// False once no credential in use leads to this JWKS.
  bool watched = true;
  /// As in WatchedIssuer. The address is empty in a ledger from before it was stored.
  std::string jwks_address;
  bool discovered = false;

  bool operator==(const IssuerStatus&) const = default;
};

/// All that is kept about one JWKS.
struct KeyHistory {
  IssuerStatus status;
  Ledger ledger;
  Acceptances accepted_by;
};

/// By the name of the issuer.
using KeyHistories = std::map<std::string, KeyHistory>;

/// Whether a ledger is of the JWKS at this address. One that has no address is named after it, if at all.
inline bool is_at_address(const KeyHistories::value_type& history, const std::string& address) {
  const std::string& stored = history.second.status.jwks_address;
  return !address.empty() &&
         (stored.empty() ? history.first == address.substr(0, address.find('#')) : stored == address);
}

/// An empty ledger for an issuer that has none.
inline const Ledger& ledger_of(const KeyHistories& histories, const std::string& issuer) {
  static const Ledger empty;
  const auto found = histories.find(issuer);
  return found == histories.end() ? empty : found->second.ledger;
}

}  // namespace mcpcanary
