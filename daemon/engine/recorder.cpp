#include "daemon/engine/recorder.hpp"

#include <spdlog/spdlog.h>

#include "daemon/engine/stored_state.hpp"
#include "storage/incidents.hpp"
#include "storage/tools.hpp"

namespace mcpcanary {

Recorder::Recorder(Loop& loop, storage::Writer& writer, Worker& worker, const KeyHistories& keys, StatusBoard& board,
                   TokenStore& tokens)
    : loop_(loop),
      writer_(writer),
      worker_(worker),
      keys_(keys),
      board_(board),
      tokens_(tokens),
      issuer_saving_(loop),
      token_saving_(loop),
      history_saving_(loop),
      pruning_(loop),
      token_pruning_(loop) {
  token_pruning_.repeat(5min, [this] {
    if (tokens_.drop_long_unused()) save_tokens_soon();
  });
}

void Recorder::configure(std::shared_ptr<const Settings> settings) {
  const auto earlier = std::exchange(settings_, std::move(settings));
  history_saving_.repeat(settings_->targets.size() <= 100 ? 5s : 60s, [this] { save_history(); });
  pruning_.repeat(std::min<Duration>(settings_->retention, 1h), [this] { prune(); });
  if (!earlier) prune();
  if (!earlier || earlier->token_store != settings_->token_store) save_tokens_soon();
}

void Recorder::carry_out(const SaveIssuer& request) {
  unsaved_issuers_.insert(request.issuer);
  if (!issuer_saving_.is_set()) issuer_saving_.set_in(0ms, [this] { save_issuers(); });
}

void Recorder::save_issuers() {
  // While the database is down, each save would only queue behind the last; the first one after it has everything.
  if (!writer_.healthy() && writer_.backlog() > 0) return issuer_saving_.set_in(1s, [this] { save_issuers(); });
  for (const std::string& name : std::exchange(unsaved_issuers_, {})) {
    const auto history = keys_.find(name);
    if (history == keys_.end()) continue;
    const Ledger& ledger = history->second.ledger;
    const auto [saved, first] = saved_versions_.try_emplace(name);
    const bool keys_changed = std::exchange(saved->second, ledger.version()) != ledger.version() || first;
    writer_.write(
        [name, status = history->second.status,
         records = keys_changed ? std::optional(ledger.records()) : std::nullopt](storage::Database& database) {
          storage::save_issuer(database, name, status);
          if (records) storage::save_keys(database, name, *records);
        });
  }
}

void Recorder::carry_out(const MergeStoredIssuer& request) {
  saved_versions_.erase(request.issuer);
  const KeyHistory& merged = keys_.at(request.into);
  // One transaction, so that a crash leaves the history under one name or the other.
  writer_.write([request, status = merged.status, records = merged.ledger.records()](storage::Database& database) {
    storage::merge_issuer(database, request.issuer, request.into);
    storage::save_issuer(database, request.into, status);
    storage::save_keys(database, request.into, records);
  });
}

void Recorder::carry_out(const SaveAcceptance& request) {
  writer_.write([request](storage::Database& database) {
    storage::add_acceptance(database, request.issuer, request.key, request.target);
  });
}

void Recorder::carry_out(const DeleteAcceptances& request) {
  writer_.write([request](storage::Database& database) { storage::delete_acceptances(database, request.targets); });
}

void Recorder::save_tools(const SaveTools& request, std::vector<Secret> secrets) {
  writer_.write([request, secrets = std::move(secrets)](storage::Database& database) {
    storage::save_tools(database, request.target, request.tools, secrets);
  });
}

void Recorder::carry_out(const SaveBaseline& request) {
  writer_.write([request, now = wall_now()](storage::Database& database) {
    storage::save_baseline(database, request.target, request.baseline, now);
  });
}

Task<> Recorder::save_budget(std::string credential, oauth::MintBudget budget) {
  return writer_.write_and_wait(
      [credential = std::move(credential), budget = std::move(budget)](storage::Database& database) {
        storage::save_mints(database, credential, budget);
      });
}

void Recorder::save_tokens_soon() {
  if (settings_->token_store == TokenStorage::none || token_saving_.is_set()) return;
  // The whole file is rewritten, so the larger it is, the more changes share a write.
  token_saving_.set_in(Duration(tokens_.size() / 2), [this] { loop_.spawn(save_tokens()); });
}

Task<> Recorder::save_tokens() {
  const auto written = std::make_shared<Result<void>>();
  std::function<void()> write = [written, file = token_file_of(*settings_), tokens = tokens_.saved()] {
    if (!tokens.empty() || !file_stamp(file).empty())
      *written = write_private_file(file, [&](const TextSink& sink) { oauth::serialize_tokens(tokens, sink); });
  };
  co_await worker_.run(std::move(write));
  if (std::exchange(token_file_healthy_, written->has_value()) && !*written) {
    spdlog::error("held tokens are in memory only: {}", written->error());
  }
  if (!*written) token_saving_.set_in(10s, [this] { loop_.spawn(save_tokens()); });
}

void Recorder::save_history() {
  // While the database is down they go on adding up in memory, which takes no more room.
  if (!writer_.healthy()) return;
  auto rollups = board_.take_rollups();
  if (rollups.empty()) return;
  writer_.write(
      [rollups = std::move(rollups)](storage::Database& database) { storage::add_rollups(database, rollups); });
}

void Recorder::prune() {
  save_history();
  writer_.write([now = wall_now(), retention = settings_->retention](storage::Database& database) {
    storage::prune(database, now, retention);
  });
}

void Recorder::store_all(const Controls& controls, std::map<std::string, oauth::MintBudget> budgets,
                         std::int64_t last_incident) {
  writer_.write([controls, budgets = std::move(budgets), last_incident, keys = keys_](storage::Database& database) {
    storage::restore_controls(database, controls);
    storage::reserve_incident_ids(database, last_incident);
    for (const auto& [credential, budget] : budgets) storage::save_mints(database, credential, budget);
    for (const auto& [name, history] : keys) {
      storage::save_issuer(database, name, history.status);
      storage::save_keys(database, name, history.ledger.records());
      for (const KeyRecord& record : history.ledger.records()) {
        for (const std::string& target : history.accepted_by.targets_of(record.key.id)) {
          storage::add_acceptance(database, name, record.key.id, target);
        }
      }
    }
  });
  save_tokens_soon();
}

Task<> Recorder::save_all() {
  save_issuers();
  save_history();
  if (settings_->token_store == TokenStorage::file) co_await save_tokens();
}

}  // namespace mcpcanary
