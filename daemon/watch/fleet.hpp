#pragma once

#include "daemon/watch/issuer_groups.hpp"
#include "daemon/watch/target_watch.hpp"
#include "probes/oauth/token_file.hpp"

namespace mcpcanary {

/// What earlier runs left behind. Each part is taken when its owner is first configured.
struct Inheritance {
  std::map<std::string, StoredIssuer> issuers;
  std::map<std::string, oauth::MintBudget> budgets;
  std::map<std::string, KnownTools> tools;
  oauth::SavedTokens tokens;
};

/// All the watches. Across a reload it keeps those whose subject is unchanged, with their tokens and history.
class Fleet {
 public:
  Fleet(Services services, Inheritance inheritance, std::size_t most_probes, std::function<void()> tokens_changed);
  void configure(const Settings& settings);
  void apply(const Controls& controls);
  void shift_clock(Duration step);
  /// Starts no more probes or mints.
  void stop();
  /// Brings every issuer's incidents up to date now.
  void review();

  Audience audience_of(const Subject& subject) const;
  oauth::SavedTokens held_tokens() const;
  std::vector<std::pair<std::string, Rollup>> take_rollups();
  void add_status(Snapshot& snapshot) const;
  /// Whether a probe or a mint is in flight.
  bool busy() const;
  /// Whether every target has been probed, and no poll is under way.
  bool first_round_done() const;
  std::size_t size() const { return order_.size(); }
  std::size_t token_slots() const { return parts_.slots.size(); }
  std::uint64_t probes_completed() const { return lane_.completed; }

 private:
  template <class T>
  using Shared = std::map<std::string, std::shared_ptr<T>>;
  struct Parts {
    Shared<IssuerWatch> issuers;
    Shared<TokenSource> sources;
    Shared<TokenSlot> slots;
    Shared<TargetWatch> targets;
  };
  struct Wiring {
    std::shared_ptr<IssuerWatch> issuer;
    std::string identity;
  };

  std::vector<CredentialInUse> build_credentials(const IssuerGroup& group, const Settings& settings,
                                                 IssuerWatch& issuer, Parts& earlier);
  void build_targets(const Settings& settings, const std::map<std::string, Wiring>& wiring, Parts& earlier);
  void retire(Parts& earlier);
  void close_orphaned_incidents();
  void rejoin_open_incidents();
  std::set<std::string> probe_targets_of(const IssuerWatch* issuer);

  Services services_;
  Inheritance inheritance_;
  std::function<void()> tokens_changed_;
  ProbeLane lane_;
  Parts parts_;
  /// In the order of the configuration.
  std::vector<TargetWatch*> order_;
  Controls controls_;
  bool started_ = false;
  Alarm lag_window_;
};

}  // namespace mcpcanary
