#pragma once

#include "daemon/engine/status_board.hpp"
#include "diagnosis/checks/changes.hpp"
#include "storage/controls.hpp"
#include "storage/writer.hpp"

namespace mcpcanary {

/// Writes the stores to the database and the token file, and prunes what is old. Incidents are the notifier's.
class Recorder {
 public:
  Recorder(Loop& loop, storage::Writer& writer, Worker& worker, const KeyHistories& keys, StatusBoard& board,
           TokenStore& tokens);

  void configure(std::shared_ptr<const Settings> settings);

  void carry_out(const SaveIssuer& request);
  void carry_out(const MergeStoredIssuer& request);
  void carry_out(const SaveAcceptance& request);
  void carry_out(const DeleteAcceptances& request);
  void carry_out(const SaveBaseline& request);
  void save_tools(const SaveTools& request, std::vector<Secret> secrets);
  Task<> save_budget(std::string credential, oauth::MintBudget budget);
  void save_tokens_soon();
  /// Writes everything again, to a database that may have lost it.
  void store_all(const Controls& controls, std::map<std::string, oauth::MintBudget> budgets,
                 std::int64_t last_incident);
  /// For the end of a run.
  Task<> save_all();

  bool token_file_healthy() const { return token_file_healthy_; }

 private:
  void save_issuers();
  void save_history();
  Task<> save_tokens();
  void prune();

  Loop& loop_;
  storage::Writer& writer_;
  Worker& worker_;
  const KeyHistories& keys_;
  StatusBoard& board_;
  TokenStore& tokens_;
  std::shared_ptr<const Settings> settings_;
  std::set<std::string> unsaved_issuers_;
  /// The version of each ledger whose keys were last written.
  std::map<std::string, std::uint64_t> saved_versions_;
  bool token_file_healthy_ = true;
  Timer issuer_saving_;
  Timer token_saving_;
  Timer history_saving_;
  Timer pruning_;
  Timer token_pruning_;
};

}  // namespace mcpcanary
