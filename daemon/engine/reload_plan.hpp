#pragma once

#include "daemon/engine/layout.hpp"

// What a reload must do, worked out before anything is touched. No I/O.

namespace mcpcanary {

// clang-format off
BOOST_DEFINE_ENUM_CLASS(ReloadStep,
    start,
    keep,
    // Its settings changed, but it is still the same thing, so what is in flight still counts.
    rebind,
    // It is now another server, or gets other tokens, so what is in flight is dropped.
    replace,
    retire)
// clang-format on

struct ReloadPlan {
  Layout layout;
  /// For each name in the old layout or the new.
  std::map<std::string, ReloadStep> issuers;
  std::map<std::string, ReloadStep> credentials;
  std::map<std::string, ReloadStep> targets;
  /// Ledgers that nothing would watch any more, and the watched issuer at the same address that takes each over.
  std::map<std::string, std::string> renamed_issuers;
};

/// The start is a reload from an empty layout.
ReloadPlan plan_reload(const Layout& running, const Settings& settings, const KeyHistories& known);

/// The plan as the correlator needs it.
Topology topology_of(const ReloadPlan& plan, const Settings& settings);

}  // namespace mcpcanary
